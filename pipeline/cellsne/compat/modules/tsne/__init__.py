"""The former name of `cellsne.embedding.tsne`."""
