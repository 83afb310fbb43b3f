"""Components built from their classes: sizes, conditions, symbols and parameter values."""
