"""Checks of a solution, and the causes of failures."""
