"""Optimal design and optimal control."""
