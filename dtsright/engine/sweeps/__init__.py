"""The reductions that a sweep runs, one to a file."""
