"""Lookup tables as callees: finding the cell that holds a point, and interpolating within it."""
