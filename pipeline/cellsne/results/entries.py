"""Moved to `analysis.scanpy_entries`."""

from cellsne.analysis.scanpy_entries import pca_entries

__all__ = ["pca_entries"]
