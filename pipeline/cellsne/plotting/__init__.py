"""Figures of a map, and what they are coloured by."""
