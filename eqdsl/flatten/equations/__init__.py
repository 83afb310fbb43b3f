"""Equations, algorithm sections, connections and design problems to residuals."""
