"""Kernels of t-SNE's affinities, forces and cost."""
