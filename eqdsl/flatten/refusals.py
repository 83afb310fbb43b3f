"""Errors for the parts of Modelica that are left out."""

from eqdsl.base.diagnostics import EqdslError, Span

MULTIBODY_REMEDY = "model the motion along or round one axis, or write its equations in coordinates of your own"


def unsupported(what: str, span: Span | None, remedy: str = "") -> EqdslError:
    return EqdslError(f"{what} is not supported", span, remedy or "rewrite this part of the model without it")
