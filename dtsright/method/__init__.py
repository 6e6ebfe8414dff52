"""Algorithm 1, the working set, the refit and selection: NumPy over what the engine returns."""
