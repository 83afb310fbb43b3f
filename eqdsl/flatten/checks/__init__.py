"""Checks of the whole flat model: its balance, its units and its discrete variables."""
