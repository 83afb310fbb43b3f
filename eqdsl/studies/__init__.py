"""Sensitivities, sweeps, optimisation and fitting."""
