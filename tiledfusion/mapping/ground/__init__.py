"""Sensor models and coordinate frames: between an image's pixels and the ground."""
