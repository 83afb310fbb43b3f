"""The integrators behind one interface: each advances over a segment, and hands over the solution piece by piece."""
