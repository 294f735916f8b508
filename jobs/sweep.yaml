# A grid over η and λ, ranked on the held-out middle of a simulated tissue.
#   tpdate run jobs/sweep.yaml
command: sweep
inputs: {simulate: tissue, cells: 3000}
out: ../runs/sweep
features: X
hold_out: [0.5]
eta: [1, 1e2]
lam: [1e-2, 1e2]
steps: 1000
