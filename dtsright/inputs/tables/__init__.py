"""Phenotype tables: their ids, their join to the samples, and the meaning of their columns."""
