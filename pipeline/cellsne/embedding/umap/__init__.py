"""UMAP: the fuzzy graph, a start, the descent, and new cells on a finished layout."""
