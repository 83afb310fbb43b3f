"""Classes as their text describes them: members, modifiers, inheritance and the lookup of names."""

from eqdsl.flatten.classes.predefined import PREDEFINED_PATH

__all__ = ["PREDEFINED_PATH"]
