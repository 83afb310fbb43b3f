"""Packages for fluids that the library does not have."""

import re
from pathlib import Path

from eqdsl.api.arguments import PathLike
from eqdsl.base.diagnostics import EqdslError, Source, warn

NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# A package with one of these names would hide a package that it needs.
NEEDED_PACKAGES = ("Fluids", "Units")


def fluid(name: str, output: PathLike | None = None) -> str:
    """The text of a package with the functions of `Fluids.Hydrogen`, for any pure fluid that CoolProp knows.

    Writing it needs CoolProp (`pip install 'eqdsl[fluids]'`). Using it does not.

    Args:
        name: The fluid, by any of CoolProp's names for it, such as "R32" or "isobutane".
        output: A file to write the text to. The package takes the file's name, by which models beside it find it.
            Without a file, it takes the letters and digits of `name`.
    """
    from eqdsl.fluids.package_text import package_text
    from eqdsl.fluids.record import read_fluid
    from eqdsl.io.files import atomic_file

    if not isinstance(name, str):
        raise EqdslError(f"the fluid must be given by its name, not as {name!r}", None, 'for example, fluid("R32")')
    record = read_fluid(name)
    package = _package_name(name, output)
    text = package_text(record, package)
    if output is not None:
        with atomic_file(output) as temporary:
            temporary.write_text(text, encoding="utf-8", newline="\n")
    return text


def _package_name(fluid_name: str, output: PathLike | None) -> str:
    package = re.sub("[^A-Za-z0-9]", "", fluid_name)
    if not _can_name_a_package(package):
        package = f"Fluid{package}"
    if output is None or Path(output).suffix not in (".eqm", ".mo"):
        return package
    file = Path(output)
    if file.stem in NEEDED_PACKAGES:
        message = f"a file named {file.name} would hide the library's package {file.stem}"
        raise EqdslError(message, None, f"call it {package}.eqm")
    if _can_name_a_package(file.stem):
        return file.stem
    message = f"'{file.stem}' cannot be the name of a package, so the package is called {package}"
    warn(message, None, f"rename the file to {package}.eqm, so that models find it")
    return package


def _can_name_a_package(name: str) -> bool:
    from eqdsl.syntax.parse import parse

    if not NAME.fullmatch(name):
        return False
    try:
        parse(Source("name", f"package {name} end {name};"))
    except EqdslError:
        return False  # a keyword
    return True
