"""What `pp` and `tl` share: the conventions of Scanpy, and the matrices of an AnnData."""
