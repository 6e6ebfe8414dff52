"""Ranking every column by how strongly it goes with a residual."""
