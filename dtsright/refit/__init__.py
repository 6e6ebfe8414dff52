"""Our method: the search for a support, the final estimate, shrinkage and validation."""
