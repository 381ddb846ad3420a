"""Kernels of clusters and marker genes."""
