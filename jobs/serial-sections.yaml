# A template for serial sections, one file each. Copy it, and change the first five keys.
# Paths start from this file's folder, and may be URLs such as s3://bucket/section-1.h5ad.
inputs: [section-1.h5ad, section-2.h5ad, section-3.h5ad]
out: run
times: [0, 50, 100] # the depth of each section, in any unit
spatial_key: spatial
hold_out: [50] # the section to score on; drop this line to fit all sections

# The paper's settings for sections of a tumour. They presume positions in [-1, 1].
n_pcs: 50
scale: unit
eta: 1e-2
lam: 1

# label_key: [cell_type]
# align: rigid # if each section lies in a frame of its own; mirror if it may be turned over
# preset: paper # the paper's solver and training too
