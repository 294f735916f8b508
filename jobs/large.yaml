# The whole design at once, on slices of 90,000 simulated cells. On 8 free CPUs of a cluster, four
# actors run Frank-Wolfe on edges from Dask tasks, while four Ray Train workers start for the network.
#   tpdate submit jobs/large.yaml --address http://127.0.0.1:8265 --out s3://bucket/large
#   tpdate run jobs/large.yaml    # on this machine, with as many of the 8 CPUs as it has
inputs: {simulate: tissue, cells: 90000}
out: ../runs/large
features: X
hold_out: [0.5]
engine: ray
workers: 8 # an autoscaler adds what is lacking; --workers overrules this
volume: {step: 0.25, depth_scale: 1, counts: true, out: $out/volume.zarr}
report: true
