"""Exact rewrites of the ways that people spell a ratio."""
