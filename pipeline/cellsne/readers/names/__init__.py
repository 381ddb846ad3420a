"""What the names of genes and cells say about an input."""
