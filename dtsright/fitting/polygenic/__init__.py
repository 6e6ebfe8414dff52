"""Many small effects: the posterior mean under a prior that is learnt from the data."""

EXACT_CELLS, EXACT_ROWS = 2**26, 1000  # with no more cells, or fewer rows, one process does all
FEWEST_SLABS = 20  # of a larger X
