"""A depth series as one solid: a section at any angle, voxels, and the shapes of structures."""
