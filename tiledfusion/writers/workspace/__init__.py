"""Keeps a run's finished parts, and resumes it."""
