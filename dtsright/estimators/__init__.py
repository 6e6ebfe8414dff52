"""The scikit-learn face, summaries and model files."""
