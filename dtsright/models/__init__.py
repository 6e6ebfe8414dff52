"""A fitted model without its solver: its files, the matching of variants, prediction, scores and summaries."""
