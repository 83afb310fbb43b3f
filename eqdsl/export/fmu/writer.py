"""The fmu format: the C library behind the functions of FMI 2.0 or 3.0, compiled and zipped with its description."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.compiler.case import Case
from eqdsl.export.c.library import Library
from eqdsl.export.c.text import RUNTIME, integers, runtime
from eqdsl.export.contents import Contents
from eqdsl.export.fmu.description import Fmi2Description, Fmi3Description
from eqdsl.export.fmu.structure import Structure
from eqdsl.export.fmu.variables import Type, Variables, choose_outputs
from eqdsl.export.toolchain import Compiler
from eqdsl.io.cache import digest
from eqdsl.io.files import atomic_file
from eqdsl.solve.settings import Settings

DESCRIPTIONS = {2: Fmi2Description, 3: Fmi3Description}
TOKEN_LENGTH = 32
READABLE_FILE = 0o100644 << 16  # as a zip file's external attributes


def write(case: Case, path: Path, settings: Settings, select: Sequence[str] | None, version: int) -> list[Path]:
    fmpy = _import_fmpy()
    compiler = Compiler.find("an FMU")
    headers = Path(str(fmpy.__file__)).parent / "c-code"
    computed, offered = choose_outputs(case, select)
    library = Library(Contents.of(case, computed, settings))
    structure = Structure(Variables(library, offered))
    name = library.name

    sources = library.files()
    tables = _tables(structure, version)
    token = digest(tables, *sources.values())[:TOKEN_LENGTH]
    parts = [
        runtime("fmi/instance.c", name, tables=f'#define TOKEN "{token}"\n\n{tables}'),
        runtime("fmi/modes.c", name),
        runtime(f"fmi/fmi{version}.c", name, unsupported=_fmi3_refusals(headers)),
    ]
    sources[f"{name}_fmu.c"] = "\n".join(parts)
    files = DESCRIPTIONS[version](structure, token, [file for file in sources if file.endswith(".c")]).files()
    files |= {f"sources/{file}": text.encode() for file, text in sources.items()}

    platform = fmpy.platform_tuple if version == 3 else fmpy.platform
    with atomic_file(path) as temporary:
        binary = compiler.shared_library(sources, [f"-I{headers}", f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX"])
        files[f"binaries/{platform}/{name}{fmpy.sharedLibraryExtension}"] = binary
        with zipfile.ZipFile(temporary, "w") as archive:
            for file, data in files.items():
                entry = zipfile.ZipInfo(file)  # undated, so that the same model gives the same bytes
                entry.external_attr = READABLE_FILE
                archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    _warn_of_unseen_kinks(library)
    return [path]


def _warn_of_unseen_kinks(library: Library) -> None:
    """An importer's solver takes long steps while the states are at rest, and nothing tells it of these."""
    origins = library.plan.switches_on_time
    if len(origins):
        message = "this changes with time and makes no event, so in Model Exchange the importer may step over it"
        remedy = "use Co-Simulation, limit the importer's step size, or write the switch as a comparison of time"
        warn(message, library.contents.symbols.origin(int(origins[0])).span, remedy)


def _import_fmpy() -> ModuleType:
    try:
        import fmpy
    except ImportError:
        message = "an FMU needs the FMI headers from FMPy, which is not installed"
        raise EqdslError(message, None, "pip install 'eqdsl[fmu]'") from None
    return fmpy


def _tables(structure: Structure, version: int) -> str:
    variables = structure.variables
    types = np.zeros(variables.reference_count, int)
    start_numbers = np.zeros(variables.reference_count, int)
    moves_start = np.zeros(variables.reference_count, bool)
    for variable in variables.listed:
        types[variable.reference] = variable.type
        moves_start[variable.reference] = variable in structure.moves_start
        if variable.start_number is not None:
            start_numbers[variable.reference] = variable.start_number + 1
    if version == 2:
        types[types == Type.ENUMERATION] = Type.INTEGER
    tables = [
        "/* For each value reference: its Type, its position from 1 on in `start` if it has one there, and whether the",
        " * start value of a state is computed from it. */",
        integers("types", types),
        integers("start_numbers", start_numbers),
        integers("moves_start", moves_start),
    ]
    return "\n".join(tables)


def _fmi3_refusals(headers: Path) -> str:
    """An FMU must define every function of the standard. Those that fmi3.c leaves out report an error."""
    adapter = (RUNTIME / "fmi/fmi3.c").read_text()
    defined = set(re.findall(r"^fmi3Status (\w+)", adapter, re.MULTILINE))
    for type in re.findall(r"^ACCESSORS\((\w+)", adapter, re.MULTILINE):
        defined.update([f"fmi3Get{type}", f"fmi3Set{type}"])
    declarations = (headers / "fmi3FunctionTypes.h").read_text()
    functions = []
    for function, arguments in re.findall(r"typedef fmi3Status (\w+)TYPE\s*\((.*?)\);", declarations, re.DOTALL):
        if function in defined:
            continue
        body = 'return (int)say(instance, ERROR, __func__, "this FMU does not offer that");'
        if "nValues" in arguments and "nValueReferences" in arguments:
            body = f"if (nValueReferences == 0) return fmi3OK;\n    {body}"
        functions.append(f"fmi3Status {function}({' '.join(arguments.split())})\n{{\n    {body}\n}}\n")
    return "\n".join(functions)
