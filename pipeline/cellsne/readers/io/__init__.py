"""Bytes from a disk, the web or object storage."""
