"""Batch correction by Harmony (Korsunsky et al. 2019), as sums over blocks of cells."""
