"""Steady states: finding them, following them as parameters change, and starting a run from them."""
