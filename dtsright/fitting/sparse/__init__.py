"""The sparse fit. It is one search, whose files call each other in this order:

fit         the search, outliers, and the final estimate on the support
screening   rounds of ranking all columns, and fetching the best as candidates
start       TS-RIGHT on the first candidates
subset      the best subset of the candidates, by the extended BIC of ``criterion``
moves       each group's proposal for a better support
quadratic   the least-squares approximation, group by group, on which ``moves`` tries supports
stepwise    forward, backward and swap steps on its Gram matrix
monotone    the last check, by a standard test of the residuals
masking     whether a better support may be masked, so that screening must look further
"""
