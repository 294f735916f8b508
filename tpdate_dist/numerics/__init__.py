"""What the mathematics shares: array types, compiling, threads, and groups of cells."""
