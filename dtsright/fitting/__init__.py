"""Our methods: the sparse fit, the polygenic fit, shrinkage, outliers, credible sets and validation."""
