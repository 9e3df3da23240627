"""The inner loops of the variational methods."""
