"""What one attempt at flattening has made so far, and the place in it where an expression is read."""
