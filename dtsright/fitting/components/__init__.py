"""Principal components, and the check for population structure."""
