"""Each of many traits, against the variants in its own window. Neighbouring traits share a task, and its reading.

1. ``region``: the variants of those windows, freed of the covariates.
2. ``mapping``: the association test gives each trait's scores, and so its lead variant.
3. ``permutations``: what the best variant of that window reaches by chance, and so a p-value for the trait.
4. ``signals``: forward selection finds the further signals, and ``credible/joint`` weighs their rivals.
"""
