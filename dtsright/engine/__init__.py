"""The sweep: one planned pass over X, on threads or on a Dask cluster."""
