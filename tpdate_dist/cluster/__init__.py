"""Everything that touches Ray or Dask."""
