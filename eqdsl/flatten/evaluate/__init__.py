"""Expressions to values, on all rows of a scope at once."""
