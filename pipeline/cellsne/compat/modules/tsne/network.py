"""Pickles of ParametricTSNE name their network by this module."""

from cellsne.embedding.tsne.network import Network

__all__ = ["Network"]
