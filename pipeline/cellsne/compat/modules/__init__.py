"""Modules that job scripts and pickles of earlier releases name. `cellsne` looks here last."""
