"""Running tasks: on threads or on Dask, behind one interface."""
