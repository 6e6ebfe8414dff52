"""Credible sets: which of its neighbours a selected feature may stand for."""
