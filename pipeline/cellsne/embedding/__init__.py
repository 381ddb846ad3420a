"""Layouts of cells in two or three dimensions."""
