"""The paper's experiments, as far as its data is public."""
