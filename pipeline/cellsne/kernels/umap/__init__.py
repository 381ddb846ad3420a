"""The forces of UMAP, and its stochastic descent."""
