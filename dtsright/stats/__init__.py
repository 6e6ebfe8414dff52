"""Losses, aggregators, thresholding and the row schedule: pure functions and small types."""
