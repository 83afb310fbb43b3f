"""Nonlinear programs and the search for their minimum. Nothing here knows about models."""
