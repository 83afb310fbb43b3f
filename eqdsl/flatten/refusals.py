"""Errors for the parts of Modelica that are left out. Each names an alternative."""

from typing import NamedTuple

from eqdsl.base.diagnostics import EqdslError, Span

CLOCK_REMEDY = "write 'when sample(start, interval) then ... end when', with pre(x) for the last value"
MULTIBODY_REMEDY = "model the motion along or round one axis, or write its equations in coordinates of your own"
EXTERNAL_REMEDY = "write the function in Modelica, or put its values in a table"


class Unsupported(EqdslError):
    """The model is valid Modelica, but outside the subset."""


class Refusal(NamedTuple):
    what: str
    remedy: str


def unsupported(what: str | Refusal, span: Span | None, remedy: str = "") -> EqdslError:
    if isinstance(what, Refusal):
        what, remedy = what
    return Unsupported(f"{what} is not supported", span, remedy or "rewrite this part of the model without it")
