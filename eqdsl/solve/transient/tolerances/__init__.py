"""How tightly each state must be integrated: its size, and what magnifies its errors."""
