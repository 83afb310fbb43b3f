"""Integration over time."""
