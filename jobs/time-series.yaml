# A template for a time series. Copy it, and change the first five keys.
# Paths start from this file's folder, and may be URLs such as s3://bucket/slices.h5ad.
inputs: slices.h5ad
out: run
time_key: stage
spatial_key: spatial
hold_out: [E15.5] # the slice to score on; drop this line to fit all slices

# The paper's settings for the developing mouse brain. They presume positions in [-1, 1].
n_genes: 1500
n_pcs: 50
scale: unit
eta: 100
lam: 1e-2

# label_key: [cell_type]
# align: rigid # if each slice lies in a frame of its own
# preset: paper # the paper's solver and training too
