"""Compiled inner loops. Importing one loads Numba, so small fits do without them."""
