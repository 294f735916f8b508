# A fit to slices of 90,000 simulated cells, with the coupling shared out among Ray's CPUs.
#   tpdate run jobs/large.yaml
#   tpdate submit jobs/large.yaml --address http://127.0.0.1:8265 --out s3://bucket/large
inputs: {simulate: tissue, cells: 90000}
out: ../runs/large
features: X
hold_out: [0.5]
engine: ray
