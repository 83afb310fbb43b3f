"""The functions and operators that the language provides."""
