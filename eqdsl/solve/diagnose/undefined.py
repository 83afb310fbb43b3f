"""See compiler/undefined.py."""

from eqdsl.compiler.undefined import undefined_value_error

__all__ = ["undefined_value_error"]
