"""`cellsne view`: the page, served with every cell and every gene of a run."""
