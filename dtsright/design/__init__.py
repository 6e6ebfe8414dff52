"""The working set, which is the few columns that a fit keeps, and sums over its rows."""
