"""Equations at one instant: the start of a run, events and steady states."""
