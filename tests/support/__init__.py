"""Scenes, products and processes for the tests."""
