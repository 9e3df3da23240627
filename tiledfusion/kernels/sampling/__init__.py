"""Reads an image at positions that lie on no regular grid."""
