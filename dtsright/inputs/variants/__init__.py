"""Variants: their names, chromosomes and alleles, and how one cohort's match another's."""
