# A fit to the two ends of a simulated tissue, scored on its middle.
#   tpdate run jobs/fit.yaml
inputs: {simulate: tissue, cells: 3000}
out: ../runs/fit
features: X
hold_out: [0.5]
label_key: [cell_type]
