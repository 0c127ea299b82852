"""Exact rewrites of the ways that people write a ratio.

A rule takes a node whose arguments are already rewritten, and returns a `Rewrite` with the same value all over the
node's domain, or None. What is DCP as it stands stays so.
"""
