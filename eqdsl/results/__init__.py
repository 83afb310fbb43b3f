"""What solvers and studies return, as plain data."""
