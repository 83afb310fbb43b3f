"""The fmu format: the C library behind FMI 3.0, compiled and zipped with its description."""

from __future__ import annotations

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eqdsl.base.diagnostics import EqdslError, note
from eqdsl.compiler.case import Case
from eqdsl.export.c import text as c_text
from eqdsl.export.c import writer as c
from eqdsl.export.contents import Contents
from eqdsl.export.fmu import description as fmu_description
from eqdsl.io.files import atomic_file
from eqdsl.solve.transient.simulate import Settings

# Characters of source. Optimising longer straight-line code takes minutes and gains little.
LONGEST_OPTIMIZED = 500_000
TYPE_CODES = {"Float64": "f", "Int32": "i", "Enumeration": "e", "Boolean": "b"}


def write(case: Case, path: Path, settings: Settings, select: Sequence[str] | None) -> list[Path]:
    fmpy, compiler = _fmpy(), _compiler()
    headers = Path(fmpy.__file__).parent / "c-code"
    name = c_text.identifier(case.flat.name)
    computed, offered = fmu_description.chosen(case, select)
    contents = Contents.of(case, computed, settings)
    variables = fmu_description.variables(contents, offered)
    sources = c.library(contents, name)
    token = hashlib.sha256(repr((sources, variables)).encode()).hexdigest()[:32]
    sources[f"{name}_fmu.c"] = _adapter(contents, name, variables, token, headers)
    units = [file for file in sources if file.endswith(".c")]
    files = {
        "modelDescription.xml": fmu_description.model(contents, variables, name, token),
        "sources/buildDescription.xml": fmu_description.build(name, units),
        **{f"sources/{file}": text.encode() for file, text in sources.items()},
    }
    binary = f"binaries/{fmpy.platform_tuple}/{name}{fmpy.sharedLibraryExtension}"
    with atomic_file(path) as temporary:
        files[binary] = _compile([*compiler, f"-I{headers}"], sources)
        with zipfile.ZipFile(temporary, "w") as archive:
            for file, data in files.items():
                entry = zipfile.ZipInfo(file)  # undated, so that the same model gives the same bytes
                entry.external_attr = 0o100644 << 16
                archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return [path]


def _fmpy() -> Any:
    try:
        import fmpy
    except ImportError:
        message = "an FMU needs the FMI headers from FMPy, which is not installed"
        raise EqdslError(message, None, "pip install 'eqdsl[fmu]'") from None
    return fmpy


def _compiler() -> list[str]:
    named = os.environ.get("CC", "").strip()
    for command in [named] if named else ["cc", "gcc", "clang"]:
        program, *options = [command] if shutil.which(command) else _words(command, "CC")
        if found := shutil.which(program):
            return [os.path.abspath(found), *options]
    missing = f"CC names '{named}', which was not found" if named else "none of cc, gcc and clang is on the PATH"
    remedy = "install GCC or Clang, or set CC to a compiler that takes their options"
    raise EqdslError(f"an FMU needs a C compiler, and {missing}", None, remedy)


def _words(text: str, variable: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise EqdslError(f"cannot read {variable}: {error}", None, "correct or unset it") from None


def _adapter(
    contents: Contents, name: str, variables: list[fmu_description.Variable], token: str, headers: Path
) -> str:
    types = ["0"] * (variables[-1].reference + 1)
    for variable in variables:
        types[variable.reference] = f"'{TYPE_CODES[variable.type]}'"
    tables = [
        f'#define TOKEN "{token}"\n',
        f"static const char types[REFERENCES] = {{{','.join(types)}}};\n",
        c_text.numbers("static const double nominal", [float(state.scale) for state in contents.dae.states]),
    ]
    return c_text.runtime("fmu.c", name, tables="\n".join(tables), unsupported=_refusals(headers))


def _refusals(headers: Path) -> str:
    """An FMU must define every function of the standard. Those that fmu.c leaves out report an error."""
    adapter = (c_text.RUNTIME / "fmu.c").read_text()
    defined = set(re.findall(r"^fmi3Status (\w+)", adapter, re.MULTILINE))
    defined |= {
        f"fmi3{verb}{type}" for type in re.findall(r"^ACCESSORS\((\w+)", adapter, re.M) for verb in ("Get", "Set")
    }
    declared = re.findall(
        r"typedef fmi3Status (\w+)TYPE\s*\((.*?)\);", (headers / "fmi3FunctionTypes.h").read_text(), re.S
    )
    body = '{\n    return say(instance, fmi3Error, __func__, "this FMU does not offer that");\n}\n'
    return "\n".join(
        f"fmi3Status {f}({' '.join(arguments.split())})\n{body}" for f, arguments in declared if f not in defined
    )


def _compile(compiler: list[str], sources: dict[str, str]) -> bytes:
    options = ["-std=c99", "-fPIC", "-fvisibility=hidden", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]
    own = _words(os.environ.get("CFLAGS", ""), "CFLAGS")
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text)
        units = [file for file in sources if file.endswith(".c")]
        for file in units:
            level = "-O0" if file.endswith("_equations.c") and len(sources[file]) > LONGEST_OPTIMIZED else "-O1"
            _run([*compiler, *options, level, *own, "-c", file], folder)
        _run(
            [*compiler, *own, "-shared", "-o", "binary.out", *(file[:-1] + "o" for file in units), "-lm"],
            folder,
        )
        return Path(folder, "binary.out").read_bytes()


def _run(command: list[str], folder: str) -> None:
    remedy = "check CC and CFLAGS; the compiler must take GCC's options"
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise EqdslError(f"cannot run the C compiler '{command[0]}': {error.strerror}", None, remedy) from None
    if done.returncode:
        notes = [note(line) for line in done.stderr.splitlines()[:5]]
        raise EqdslError(f"the C compiler '{command[0]}' failed", None, remedy, notes)
