"""Turns a design problem into a nonlinear program: at steady state, through the integrator, or by collocation."""
