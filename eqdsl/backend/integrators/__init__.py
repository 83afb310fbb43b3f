"""CasADi's integrators for a scaled DAE: observed step by step, in one call, or inside a differentiable graph."""
