"""Writes docs/library.md from the descriptions in library/.

Run it as `PYTHONPATH=tests python -m validation.reference`.
"""

from validation.systems import ROOT

from eqdsl.base.diagnostics import Source
from eqdsl.syntax import tree
from eqdsl.syntax.parse import parse

PAGE = ROOT / "docs" / "library.md"
INTRODUCTION = """\
# Library reference

<!-- Generated from library/*.eqm by tests/validation/reference.py. Edit the descriptions there. -->

Every model can use these packages by name, as in `Thermal.Capacitor wall(C = 3869)`. Numbers are SI.
Give a component its parameters and inputs as modifiers; an input may be any expression, and may vary in time.
A flow is positive into the component. [Validation](validation.md#properties) compares the properties with
reference data, and says [how each source was checked](validation.md#sources).
[Fluids](fluids.md) has the real fluids and their components.
"""
ROLES = ("constant", "parameter", "input", "output", "flow", "stream")


def packages():
    files = sorted((ROOT / "library").glob("*.eqm"))
    return [parse(Source(file.name, file.read_text())).classes[0] for file in files]


def public(owner, kind):
    return [e for e in owner.elements if isinstance(e, kind) and "protected" not in e.prefixes]


def bases(owner):
    return [e for e in owner.elements if isinstance(e, tree.Extends)]


def unit_attribute(modification):
    if modification is None:
        return None
    for argument in modification.arguments:
        if argument.path[0].name == "unit":
            return argument.modification.value.value
    return None


def table(header, rows):
    lines = [header, ["---" for _ in header], *rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def role_of(component):
    if "final" in component.prefixes:
        return "derived"
    for role in ROLES:
        if role in component.prefixes:
            return role
    return ""


def default_of(component):
    can_be_set = role_of(component) in ("constant", "parameter", "input")
    if can_be_set and component.modification and component.modification.value:
        return f"`{component.modification.value.span.text}`"
    return ""


def component_row(component, units):
    name = component.name
    if component.dimensions:
        sizes = ", ".join(dimension.span.text for dimension in component.dimensions)
        name += f"[{sizes}]"
    type_name = component.type_name.parts[-1].name
    unit = unit_attribute(component.modification) or units.get(type_name) or f"`{component.type_name}`"
    return [f"`{name}`", role_of(component), unit, default_of(component), component.description]


def argument_text(component, units):
    """An input or output of a function: its name, and in brackets whatever else is known."""
    name, _, unit, default, meaning = component_row(component, units)
    notes = []
    if unit not in ("1", "`Real`"):
        notes.append(unit)
    if meaning:
        notes.append(meaning)
    if default:
        notes.append(f"default {default}")
    if not notes:
        return name
    return f"{name} ({'; '.join(notes)})"


def function_row(function, units):
    arguments = public(function, tree.Component)
    inputs = [argument_text(argument, units) for argument in arguments if "input" in argument.prefixes]
    outputs = [argument_text(argument, units) for argument in arguments if "output" in argument.prefixes]
    return [f"`{function.name}`", ", ".join(inputs), ", ".join(outputs), function.description]


def type_row(type_, units):
    literals = ", ".join(f"`{name}`" for name in type_.literals or ())
    return [f"`{type_.name}`", literals or units[type_.name], type_.description]


def tables_if_any(header, rows):
    """A list of one table, or of none if there are no rows."""
    if not rows:
        return []
    return [table(header, rows)]


def component_tables(owner, units):
    rows = [component_row(component, units) for component in public(owner, tree.Component)]
    return tables_if_any(["Name", "Role", "Unit or type", "Default", "Meaning"], rows)


def class_section(package, member, units):
    kind = member.kind
    if "partial" in member.prefixes:
        kind = f"partial {kind}"
    for base in bases(member):
        kind += f", extends `{base.base}`"
    heading = f"### {package.name}.{member.name}\n"
    return [heading, f"{member.description} ({kind}).\n", *component_tables(member, units)]


def package_section(package, units):
    classes = public(package, tree.Class)
    types = [type_row(member, units) for member in classes if member.kind == "type"]
    functions = [function_row(member, units) for member in classes if member.kind == "function"]

    parts = [f"## {package.name}\n", f"{package.description}.\n"]
    parts += component_tables(package, units)
    parts += tables_if_any(["Type", "Unit or values", "Meaning"], types)
    parts += tables_if_any(["Function", "Inputs", "Result", "Meaning, source and range"], functions)
    for member in classes:
        if member.kind not in ("type", "function"):
            parts += class_section(package, member, units)
    return "\n".join(parts)


def units_of_types(library):
    units = {}
    for package in library:
        for member in public(package, tree.Class):
            if member.kind == "type" and not member.literals:
                units[member.name] = unit_attribute(bases(member)[0].modification)
    return units


def render():
    library = packages()
    units = units_of_types(library)
    contents = table(["Package", "Contents"], [[f"[{p.name}](#{p.name.lower()})", p.description] for p in library])
    return "\n".join([INTRODUCTION, contents, *(package_section(p, units) for p in library)])


def main():
    PAGE.write_text(render())


if __name__ == "__main__":
    main()
