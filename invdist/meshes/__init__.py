"""Meshes in one to three variables: their coordinates, their nodes, and an SDE's coefficients on them."""
