"""Tools for an AnnData, in place of Scanpy's."""

from cellsne.tl._leiden import leiden
from cellsne.tl._rank_genes_groups import rank_genes_groups
from cellsne.tl._score_genes import score_genes
from cellsne.tl._tsne import tsne
from cellsne.tl._umap import umap

__all__ = ["leiden", "rank_genes_groups", "score_genes", "tsne", "umap"]
