"""t-SNE and its relatives, on plain arrays."""
