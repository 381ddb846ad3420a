"""Kernels over blocks of counts."""
