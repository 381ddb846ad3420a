"""Finding samples, and joining them into one matrix with its metadata."""
