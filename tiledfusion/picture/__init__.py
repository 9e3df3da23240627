"""The 8-bit picture."""
