"""The table of all built-in functions and operators, and of those that are refused."""

from __future__ import annotations

from eqdsl.base.diagnostics import EqdslError, counted
from eqdsl.flatten.builtins.arguments import MANY, BuiltIn, Call
from eqdsl.flatten.builtins.arrays import ARRAY_FUNCTIONS
from eqdsl.flatten.builtins.mathematics import MATHEMATICAL_FUNCTIONS
from eqdsl.flatten.builtins.special import SPECIAL_OPERATORS
from eqdsl.flatten.refusals import CLOCK_REMEDY, MULTIBODY_REMEDY, Refusal
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import Term
from eqdsl.syntax import tree

BUILT_INS = {**MATHEMATICAL_FUNCTIONS, **ARRAY_FUNCTIONS, **SPECIAL_OPERATORS}

CLOCK_OPERATORS = (
    "Clock",
    "previous",
    "hold",
    "subSample",
    "superSample",
    "shiftSample",
    "backSample",
    "noClock",
    "interval",
    "firstTick",
)
STATE_MACHINE_OPERATORS = ("transition", "initialState", "activeState", "ticksInState", "timeInState")
REFUSED = {
    **{name: Refusal(f"the clock operator {name}()", CLOCK_REMEDY) for name in CLOCK_OPERATORS},
    **{
        name: Refusal(f"the state machine operator {name}()", "keep the state in an enumeration, set in a when clause")
        for name in STATE_MACHINE_OPERATORS
    },
    "delay": Refusal("delay()", "use a chain of n lags, (T/n)*der(x[i]) = x[i - 1] - x[i], or a Pade approximation"),
    "spatialDistribution": Refusal("spatialDistribution()", "divide the pipe into cells, with a balance for each"),
    "rooted": Refusal("rooted()", MULTIBODY_REMEDY),
    "Connections": Refusal("an overconstrained connection", MULTIBODY_REMEDY),
}


def evaluate(name: str, node: tree.Call, scope: Scope) -> Term:
    built_in = BUILT_INS[name]
    later_names = built_in.names[len(node.arguments) :]
    unknown = node.named.keys() - {*later_names, *built_in.options}
    if unknown:
        raise EqdslError(f"{name} has no argument '{min(unknown)}'", node.span, "give the arguments in order")
    nodes = (*node.arguments, *(node.named[key] for key in later_names if key in node.named))
    if not built_in.min_arguments <= len(nodes) <= built_in.max_arguments:
        raise EqdslError(f"{name} takes {_argument_count(built_in)}, not {len(nodes)}", node.span, "check the commas")
    return built_in.implementation(Call(nodes, scope, node.span, node.named))


def _argument_count(built_in: BuiltIn) -> str:
    least = counted(built_in.min_arguments, "argument")
    if built_in.max_arguments == built_in.min_arguments:
        return least
    if built_in.max_arguments == MANY:
        return f"{least} or more"
    return f"{least} or {built_in.max_arguments}"
