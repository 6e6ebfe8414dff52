"""Planned passes over X, on threads or on a Dask cluster, and the working set that they fill."""
