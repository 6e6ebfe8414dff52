"""A score test of every column, in one pass. The steps of the mixed model are these.

1. ``relatives``: a few thousand variants show the ancestry and the close relatives.
2. ``background``: the polygenic fit gives, for each chromosome, an offset from the others.
3. ``null``: the covariates are fitted beside that offset, which gives each row's score.
4. ``scan``: each variant's product with the scores gives its z, which ``refining`` mends if it rests on few rows.

Where everyone is related, ``exact`` takes the place of step 2. A plain test has only the last two steps.
"""
