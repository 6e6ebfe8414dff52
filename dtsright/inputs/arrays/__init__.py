"""What a user passes in Python: matrices, responses, weights and offsets."""
