"""Looking after a run folder: its state, its damage, its size, and whether it can be made again."""
