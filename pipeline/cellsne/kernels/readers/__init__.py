"""Kernels that parse and check input."""
