"""Reads `annotation(experiment(...))`: the settings for a run that a model brings with it."""

from __future__ import annotations

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.syntax import tree
from eqdsl.syntax.parse import parse_annotation

SETTINGS = ("StartTime", "StopTime", "Tolerance", "Interval")


def read(context: Context, top: Instance) -> dict[str, float]:
    """From the model's own annotation, or else from that of the nearest base that has one."""
    for frame in top.frames:
        for span in frame.definition.annotations:
            if "experiment" not in span.source.text[span.start : span.end]:
                continue  # most annotations are long, and need not be parsed
            for argument in parse_annotation(span).arguments:
                if _name(argument) == "experiment" and argument.modification:
                    return _settings(argument.modification, Scope.of(context, frame))
    return {}


def _name(argument: tree.Argument) -> str:
    return ".".join(part.name for part in argument.path)


def _settings(experiment: tree.Modification, scope: Scope) -> dict[str, float]:
    settings = {}
    for argument in experiment.arguments:
        name = _name(argument)
        if name not in SETTINGS or not argument.modification or not argument.modification.value:
            continue
        node = argument.modification.value
        numbers = static.numbers(scope.number(node), scope, node.span, name)
        if numbers.size != 1:
            raise EqdslError(f"{name} must be a single number", node.span, "remove the braces")
        settings[name] = numbers.item()
    return settings
