"""The mathematics of clusters, marker genes and doublets."""
