"""One adapter for each peer. Each imports only its own package, so that it can run in its own environment."""
