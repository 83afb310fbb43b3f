"""What a name means: in its class, through imports, in the enclosing classes, or on disk."""

from __future__ import annotations

from eqdsl.base.diagnostics import EqdslError, Span, suggest
from eqdsl.flatten.classes.members import Frame, Instance, Member
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Stored

# What people bring from other languages.
HABITS = {
    "pi": "write Constants.pi, or add 'import Constants.pi;'",
    "ln": "the natural logarithm is log(x)",
    "pow": "write a power as a^b",
    "t": "declare it; the time is called 'time'",
    "Modelica": "add the folder of your copy of the Standard Library with -L",
    **dict.fromkeys(("double", "float", "Float"), "the type is called 'Real'"),
    **dict.fromkeys(("bool", "Bool"), "the type is called 'Boolean'"),
    **dict.fromkeys(("int", "Int"), "the type is called 'Integer', and integer(x) rounds down"),
    **dict.fromkeys(("True", "False"), "write true and false in lower case"),
}


def member_of(instance: Instance, name: str) -> Member | None:
    if name not in instance.members:
        for frame in instance.frames:
            if frame.folder and (stored := frame.loader.find(name, frame.folder)):
                return _adopt(stored, frame)
    return instance.members.get(name)


def _adopt(stored: Stored, frame: Frame) -> Member:
    member = frame.instance.members[stored.definition.name] = Member(stored.definition, frame, folder=stored.folder)
    return member


def lookup(name: str, frame: Frame) -> Member | None:
    if name not in frame.found:
        frame.found[name] = _lookup(name, frame)
    return frame.found[name]


def _lookup(name: str, frame: Frame) -> Member | None:
    instance = frame.instance
    if frame.outer is None:
        stored = None if name in instance.members else frame.loader.find(name)
        return _adopt(stored, frame) if stored else instance.members.get(name)
    if name in frame.names or (frame.folder and member_of(instance, name)):
        return instance.members[name]
    for clause in frame.definition.imports:
        if clause.alias == name:
            return _imported(clause, frame)
    for clause in frame.definition.imports:
        if clause.alias is None and (member := member_of(_as_class(_imported(clause, frame), clause.span), name)):
            return member
    return lookup(name, frame.outer)


def _imported(clause: tree.Import, frame: Frame) -> Member:
    """An import starts at the top level, which for us includes the other classes of the file."""
    while frame.outer and frame.definition.name:
        frame = frame.outer
    member, rest = find(clause.target, frame)
    if rest:
        raise EqdslError("only a member of a package can be imported", clause.target.span, "import its package")
    return member


def _as_class(member: Member, span: Span) -> Instance:
    if not member.is_class:
        raise EqdslError(f"'{member.element.name}' is not a class", span, "name a class here")
    return member.package


def predefined(name: str, frame: Frame) -> Member:
    while frame.outer:
        frame = frame.outer
    return frame.instance.members[name]


def find(reference: tree.Reference, frame: Frame, what: str = "name") -> tuple[Member, tuple[tree.Part, ...]]:
    """Follows a dotted name through classes. Returns where that ends, and the parts left over."""
    while reference.is_global and frame.outer and frame.definition.name:
        frame = frame.outer
    first, parts = reference.parts[0], reference.parts[1:]
    member = lookup(first.name, frame)
    if member is None:
        raise unknown_name(first, frame, what)
    while parts and member.is_class and not member.resolved.primitive:
        member, parts = member_or_error(member.package, parts[0]), parts[1:]
    return member, parts


def find_class(reference: tree.Reference, frame: Frame) -> Member:
    member, rest = find(reference, frame, "class")
    if rest or not member.is_class:
        raise EqdslError(f"'{reference}' is not a class", reference.span, "name a class here")
    return member


def member_or_error(instance: Instance, part: tree.Part) -> Member:
    member = member_of(instance, part.name)
    if member is None:
        names = [
            *instance.members,
            *(n for f in instance.frames if f.folder for n in f.loader.names(f.folder)),
        ]
        remedy = suggest(part.name, names) or f"it has: {', '.join(names[:12]) or 'nothing'}"
        owner = instance.definition.name if instance.definition else "the top level"
        raise EqdslError(f"{owner} has no '{part.name}'", part.span, remedy)
    return member


def unknown_name(part: tree.Part, frame: Frame, what: str, extra: tuple[str, ...] = ()) -> EqdslError:
    names = [*extra, "time", *frame.loader.names()]
    scope: Frame | None = frame
    while scope:
        names += [*scope.names, *(clause.alias or "" for clause in scope.definition.imports)]
        names += scope.loader.names(scope.folder) if scope.folder else []
        for clause in scope.definition.imports:
            names += _imported(clause, scope).package.members if clause.alias is None else []
        scope = scope.outer
    remedy = "declare it" if what == "name" else "define it, or add its library's folder with -L"
    remedy = HABITS.get(part.name) or suggest(part.name, names) or remedy
    return EqdslError(f"unknown {what} '{part.name}'", part.span, remedy)
