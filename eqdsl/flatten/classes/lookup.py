"""What a name means: in its class, through imports, in the enclosing classes, or on disk (Modelica 3.6, chapter 5)."""

from __future__ import annotations

from eqdsl.base.diagnostics import EqdslError, Span, suggest
from eqdsl.flatten.classes.members import Frame, Instance, Member, Resolved
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Stored

MAX_NAMES_LISTED = 12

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


def lookup(name: str, frame: Frame) -> Member | None:
    """What a simple name means in the text of a class."""
    if name not in frame.found:
        frame.found[name] = _lookup(name, frame)
    return frame.found[name]


def _lookup(name: str, frame: Frame) -> Member | None:
    instance = frame.instance
    if frame.outer is None:
        if name not in instance.members:
            _adopt(frame.loader.find(name), frame)
        return instance.members.get(name)
    if name in frame.names or (frame.folder and member_of(instance, name)):
        return instance.members[name]
    return _through_imports(name, frame) or lookup(name, frame.outer)


def member_of(instance: Instance, name: str) -> Member | None:
    """A member of an instance. That of a package stored as a folder is read when it is first asked for."""
    for frame in instance.frames:
        if name in instance.members:
            break
        if frame.folder:
            _adopt(frame.loader.find(name, frame.folder), frame)
    return instance.members.get(name)


def _adopt(stored: Stored | None, frame: Frame) -> None:
    if stored:
        frame.instance.members[stored.definition.name] = Member(stored.definition, frame, folder=stored.folder)


def _through_imports(name: str, frame: Frame) -> Member | None:
    """An import by name comes before `import A.*`. Among several of one kind, the first counts."""
    imports = frame.definition.imports
    clauses = [clause for clause in imports if clause.alias == name]
    clauses = clauses or [clause for clause in imports if clause.alias is None]
    found = None
    source = None
    for clause in clauses:
        if found is None:
            found = _from_import(name, clause, frame)
            source = clause
            continue
        try:
            rival = _from_import(name, clause, frame)
        except EqdslError:
            continue  # a faulty import matters only to the names that need it
        if rival and rival.element is not found.element:
            assert source
            message = f"'{name}' is imported from both {source.target} and {clause.target}; the first is used"
            frame.resolver.warn(message, clause.span, "import it by name from one of them, or write its full name")
    return found


def _from_import(name: str, clause: tree.Import, frame: Frame) -> Member | None:
    target = _imported(clause, frame)
    if clause.alias:
        return target
    if not target.is_class:
        raise EqdslError(f"'{target.name}' is not a class", clause.span, "name a class here")
    member = member_of(target.package, name)
    if member:
        _warn_if_protected(member, clause.span, frame)
    return member


def _imported(clause: tree.Import, frame: Frame) -> Member:
    member, rest = _follow(clause.target, _global_frame(frame), frame, "name")
    if rest:
        raise EqdslError("only a member of a package can be imported", clause.target.span, "import its package")
    return member


def _global_frame(frame: Frame) -> Frame:
    """The top level, which here includes the other classes of the file."""
    while frame.outer and frame.definition.name:
        frame = frame.outer
    return frame


def predefined(name: str, frame: Frame) -> Member:
    while frame.outer:
        frame = frame.outer
    return frame.instance.members[name]


def find(reference: tree.Reference, frame: Frame, what: str = "name") -> tuple[Member, tuple[tree.Part, ...]]:
    """Follows a dotted name through classes. Returns where that ends, and the parts left over."""
    start = _global_frame(frame) if reference.is_global else frame
    return _follow(reference, start, frame, what)


def _follow(reference: tree.Reference, start: Frame, user: Frame, what: str) -> tuple[Member, tuple[tree.Part, ...]]:
    first = reference.parts[0]
    rest = reference.parts[1:]
    member = lookup(first.name, start)
    if member is None:
        raise unknown_name(first, start, what)
    while rest and member.is_class and not member.resolved.primitive:
        member = member_or_error(member.package, rest[0])
        _warn_if_protected(member, rest[0].span, user)
        rest = rest[1:]
    return member, rest


def _warn_if_protected(member: Member, span: Span, user: Frame) -> None:
    if not member.protected:
        return
    owner = member.frame.definition
    is_inside = any(base.definition is owner for frame in user.enclosing() for base in frame.instance.frames)
    if not is_inside:
        user.resolver.warn(
            f"'{member.name}' is protected in {owner.name}", span, "make it public to use it from outside"
        )


def find_class(reference: tree.Reference, frame: Frame) -> Member:
    member, rest = find(reference, frame, "class")
    if rest or not member.is_class:
        raise EqdslError(f"'{reference}' is not a class", reference.span, "name a class here")
    return member


def find_through_components(reference: tree.Reference, frame: Frame) -> Member:
    """The declaration that a dotted name ends at. Nothing is built."""
    member, rest = find(reference, frame)
    for part in rest:
        member = member_or_error(member.package, part)
    return member


def full_name(resolved: Resolved) -> str:
    """The name of a class from the top level, by the place where it is defined."""
    enclosing = [frame.definition.name for frame in resolved.frame.enclosing() if frame.outer and frame.definition.name]
    return ".".join([*reversed(enclosing), resolved.definition.name])


def member_or_error(instance: Instance, part: tree.Part) -> Member:
    if member := member_of(instance, part.name):
        return member
    names = list(instance.members)
    for frame in instance.frames:
        if frame.folder:
            names += frame.loader.names(frame.folder)
    remedy = suggest(part.name, names) or f"it has: {', '.join(names[:MAX_NAMES_LISTED]) or 'nothing'}"
    owner = instance.definition.name if instance.definition else "the top level"
    raise EqdslError(f"{owner} has no '{part.name}'", part.span, remedy)


def unknown_name(part: tree.Part, frame: Frame, what: str, extra: tuple[str, ...] = ()) -> EqdslError:
    """`what` is a name, a class or a function. `extra` are more names to suggest."""
    names = [*extra, "time", *frame.loader.names()]
    for enclosing in frame.enclosing():
        names += enclosing.names
        if enclosing.folder:
            names += frame.loader.names(enclosing.folder)
        for clause in enclosing.definition.imports:
            if clause.alias:
                names.append(clause.alias)
            else:
                names += _imported(clause, enclosing).package.members
    remedy = "declare it" if what == "name" else "define it, or add its library's folder with -L"
    remedy = HABITS.get(part.name) or suggest(part.name, names) or remedy
    return EqdslError(f"unknown {what} '{part.name}'", part.span, remedy)
