"""Sorting equations into the order in which they are computed."""
