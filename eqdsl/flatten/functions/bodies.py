"""A function, and the running of its body on the values of one call."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import Instance, Member
from eqdsl.flatten.functions import declarations, statements
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import Term, Type
from eqdsl.syntax import tree

Arguments = dict[str, tuple[Term, Span]]  # by the name of the input


@dataclass(frozen=True)
class Function:
    """A function, or a record as its own constructor."""

    member: Member
    bound: Mapping[str, Term] = field(default_factory=dict)  # the inputs given by `function f(a = 1)`

    @property
    def instance(self) -> Instance:
        return self.member.package

    @property
    def is_record(self) -> bool:
        return self.member.resolved.kind == "record"

    @cached_property
    def derivative_in(self) -> tuple[tree.Part, ...]:
        """For `der(f, x, y)`, the inputs x and y, and those of f if it is a derivative itself."""
        parts: list[tree.Part] = []
        definition, frame = self.member.in_force()
        while isinstance(definition, tree.Class) and definition.is_short and definition.elements:
            parts += [tree.Part(definition.span, name) for name in definition.der_inputs]
            clause = definition.elements[0]
            assert isinstance(clause, tree.Extends)
            definition, frame = lookup.find_class(clause.base, frame).in_force()
        return tuple(parts)

    @property
    def identity(self) -> Hashable:
        """Equal for two names of one body, such as f and `der(f, x)`."""
        resolved = self.member.resolved
        if resolved.modifier.children or resolved.replaced:
            return self.instance
        return resolved.definition, resolved.frame

    @property
    def inputs(self) -> list[Member]:
        if self.is_record:
            settable = (member for member in self.instance.order if not member.protected)
            return [member for member in settable if not member.element.prefixes & {"constant", "final"}]
        return [member for member in self.instance.order if "input" in member.element.prefixes]

    @property
    def outputs(self) -> list[Member]:
        return [member for member in self.instance.order if "output" in member.element.prefixes]

    def order_misfit(self, form: Function) -> str:
        """Why a call that is written for `form` would mix up this function's inputs or outputs. Empty if none would."""
        free_inputs = [member for member in self.inputs if member.name not in self.bound]
        for what, own, promised in (("inputs", free_inputs, form.inputs), ("outputs", self.outputs, form.outputs)):
            names = [member.name for member in own]
            wanted = [member.name for member in promised]
            if any(name in names and names.index(name) != position for position, name in enumerate(wanted)):
                return f"its {what} are ({', '.join(names)}), not ({', '.join(wanted)})"
        return ""


class FunctionType(Type):
    """The type of a function that is passed as an argument."""

    member: Member
    identity: Hashable

    @classmethod
    def of(cls, function: Function) -> FunctionType:
        type = cls(f"function {function.member.name}")
        type.member = function.member
        type.identity = (function.identity, tuple(part.name for part in function.derivative_in))
        return type


def run(function: Function, arguments: Arguments, scope: Scope, node: tree.Call) -> list[Term]:
    """The results, as expressions of the arguments. `scope` is the function's own, and has no locals yet."""
    instance = function.instance
    scope.locals.update({name: term for name, (term, _) in arguments.items()})
    declarations.declare_all(
        instance, lambda member: arguments.get(member.name) or default(function, member, scope, node), scope
    )
    if function.is_record:
        return [declarations.as_record(instance, scope)]
    for frame, section in instance.sections("equation"):
        message = f"the function {frame.definition.name} has equations"
        raise EqdslError(message, section.span, "write 'algorithm' and ':='")
    outputs = function.outputs
    blank = [member for member in outputs if member.resolved.primitive and not member.full_modifier.value]
    first_values = dict(scope.locals)
    for frame, section in instance.sections("algorithm"):
        statements.execute(section.body, replace(scope, frame=frame))
    for member in blank:
        term = scope.locals[member.name]
        if term is first_values[member.name] and 0 not in term.shape:
            message = f"the output '{member.name}' is never assigned"
            raise EqdslError(message, member.element.span, f"add {member.name} := ...")
    return [scope.locals[member.name] for member in outputs]


def default(function: Function, member: Member, scope: Scope, node: tree.Call) -> tuple[Term | None, Span]:
    """The first value of a variable that the call does not give, or None if it has none."""
    binding = member.full_modifier.value
    if binding:
        is_inside = binding.frame.instance is member.frame.instance
        place = replace(scope, frame=binding.frame, locals=scope.locals if is_inside else {})
        return place.evaluate(binding.expression), binding.expression.span
    if function.is_record or "input" in member.element.prefixes:
        message = f"{node.function} needs its input '{member.name}'"
        raise EqdslError(message, node.span, f"add the argument {member.name}")
    return None, member.element.span
