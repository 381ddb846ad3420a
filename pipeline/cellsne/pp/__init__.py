"""Preprocessing of an AnnData, in place of Scanpy's."""

from cellsne.pp._harmony_integrate import harmony_integrate
from cellsne.pp._highly_variable_genes import highly_variable_genes
from cellsne.pp._neighbors import neighbors
from cellsne.pp._pca import pca
from cellsne.pp._scrublet import scrublet

__all__ = ["harmony_integrate", "highly_variable_genes", "neighbors", "pca", "scrublet"]
