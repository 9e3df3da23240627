"""Joins several maps into one."""
