"""Calls of functions written in the language, their declarations, and statements."""
