"""The integrators behind one interface: each advances over a stretch, and hands over the solution piece by piece."""
