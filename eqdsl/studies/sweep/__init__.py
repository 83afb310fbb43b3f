"""Solving a model at many points."""
