"""The sparse fit. It is one search, whose files call each other in this order:

fit         the search, outliers, and the final estimate on the support
screening   rounds of ranking all columns, and fetching the best as candidates
start       TS-RIGHT on the first candidates
subset      the best subset of the candidates, by the extended BIC of ``criterion``
quadratic   the least-squares approximation on which ``subset`` tries supports
stepwise    forward, backward and swap steps on its Gram matrix
masking     whether a better support may be masked, so that screening must look further
"""
