"""Explicit vector instructions, from which other kernels are written."""
