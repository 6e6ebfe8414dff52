"""Pure functions and small types."""
