"""`--solver native`: the C of the export, compiled and run inside this process."""

from eqdsl.export.native.run import simulate

__all__ = ["simulate"]
