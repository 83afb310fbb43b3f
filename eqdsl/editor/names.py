"""What the name under the cursor means. It needs only lookup, so it works in a model that has errors."""

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes import lookup, modifiers
from eqdsl.flatten.classes.members import Frame, Member
from eqdsl.flatten.classes.resolver import outermost_frame
from eqdsl.syntax import tree
from eqdsl.syntax.loader import Loader


def member_at(file: tree.File, loader: Loader, offset: int) -> Member | None:
    try:
        return _follow(_path_to(file, offset), outermost_frame(loader, file))
    except EqdslError:
        return None


def describe(member: Member) -> str:
    """The declaration in short, its unit and its description, as Markdown."""
    paragraphs = [f"```modelica\n{_heading(member.element)}\n```"]
    if member.element.description:
        paragraphs.append(member.element.description)
    if unit := _unit(member):
        paragraphs.append(f"Unit: `{unit}`")
    return "\n\n".join(paragraphs)


def _heading(element: tree.Component | tree.Class) -> str:
    if isinstance(element, tree.Class):
        return f"{element.kind} {element.name}"
    heading = " ".join([*sorted(element.prefixes - {"protected"}), str(element.type_name), element.name])
    if element.dimensions:
        heading += f"[{', '.join(size.span.text for size in element.dimensions)}]"
    if element.modification and element.modification.value:
        heading += f" = {element.modification.value.span.text}"
    return heading


def _unit(member: Member) -> str:
    try:
        return modifiers.literal_unit(member)
    except EqdslError:
        return ""


def _path_to(file: tree.File, offset: int) -> list[tree.Node]:
    """The nodes from the file down to the name at the offset."""
    parents: dict[tree.Node, tree.Node] = {}
    for node in tree.walk(file):
        parents.update(dict.fromkeys(tree.children(node), node))
        if isinstance(node, tree.Part | tree.Component | tree.Class) and node.span.start <= offset <= node.span.end:
            path: list[tree.Node] = [node]
            while path[-1] in parents:
                path.append(parents[path[-1]])
            return path[::-1]
    return []


def _follow(path: list[tree.Node], frame: Frame) -> Member | None:
    """Walks down the path, entering each class and each modifier on the way."""
    member = None  # the latest one on the path, which is what a modifier's names belong to
    for outer, node, inner in zip([None, *path], path, [*path[1:], None], strict=False):
        if isinstance(node, tree.Class | tree.Component) and not isinstance(outer, tree.Argument):
            member = lookup.lookup(node.name, frame)
            if member and inner and isinstance(node, tree.Class) and not node.is_short:
                own_frames = (each for each in member.package.frames if each.definition.span == node.span)
                frame = next(own_frames, frame)
        elif isinstance(node, tree.Extends) and inner is not node.base:
            member = lookup.find_class(node.base, frame)
        elif isinstance(node, tree.Argument):
            member = _inside(member, _up_to(node.path, inner))
        elif isinstance(node, tree.Reference) and inner is path[-1]:
            first, *rest = _up_to(node.parts, inner)
            return _inside(lookup.lookup(first.name, frame), tuple(rest))
    return member


def _up_to(parts: tuple[tree.Part, ...], last: tree.Node | None) -> tuple[tree.Part, ...]:
    if last in parts:
        return parts[: parts.index(last) + 1]
    return parts


def _inside(member: Member | None, parts: tuple[tree.Part, ...]) -> Member | None:
    for part in parts:
        if member and not member.resolved.primitive:  # an attribute or a literal stands for its owner
            member = lookup.member_of(member.package, part.name)
    return member
