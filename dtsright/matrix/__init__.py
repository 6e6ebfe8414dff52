"""The protocol for reading a tile of X, and its kinds."""
