"""Matrices in the layouts that formats have, read as blocks of cells."""
