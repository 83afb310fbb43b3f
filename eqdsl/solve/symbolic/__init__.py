"""Steady states and simulations as differentiable CasADi functions."""
