"""Corrects where an image lies, by control points or by matching an orthoimage."""
