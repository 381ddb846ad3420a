"""The former name of `cellsne.execution`."""
