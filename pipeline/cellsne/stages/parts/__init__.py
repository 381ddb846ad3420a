"""What several stages share, and the parts of the larger ones. None of these is a stage."""
