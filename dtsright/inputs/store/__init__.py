"""Writing matrices: our own stores, simulated ones, and temporary files."""
