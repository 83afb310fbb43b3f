"""Finds the C compiler, and builds shared libraries with it."""

from __future__ import annotations

import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from eqdsl.base.diagnostics import EqdslError, note
from eqdsl.base.log import stage
from eqdsl.io import cache

# Without errno, sqrt is one instruction. Contraction is off, so that results are the same on every processor.
OPTIONS = ("-std=c99", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off", "-pipe")
OPTIMIZATION = "-O1"
# Lines in one function. Optimising longer straight-line code takes minutes and gains little.
LONGEST_OPTIMIZED = 20_000
REMEDY = "check CC and CFLAGS; the compiler must take GCC's options"
SHOWN_ERRORS = 5


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    own_options: tuple[str, ...]  # from CFLAGS

    @classmethod
    def find(cls, purpose: str, alternative: str = "") -> Compiler:
        """`purpose` says what needs it, and `alternative` what a user without one can do."""
        named = os.environ.get("CC", "").strip()
        for command in [named] if named else ["cc", "gcc", "clang"]:
            program, *options = [command] if shutil.which(command) else _words(command, "CC")
            found = shutil.which(program)
            if found:
                own_options = _words(os.environ.get("CFLAGS", ""), "CFLAGS")
                return cls((os.path.abspath(found), *options), tuple(own_options))
        missing = f"CC names '{named}', which was not found" if named else "none of cc, gcc and clang is on the PATH"
        remedy = "install GCC or Clang, or set CC to a compiler that takes their options"
        raise EqdslError(f"{purpose} needs a C compiler, and {missing}", None, remedy + alternative)

    def shared_library(self, files: Mapping[str, str], options: Sequence[str] = ()) -> bytes:
        """The library that is built from the .c files among these. It comes from the cache if it is there."""
        program = Path(self.command[0]).stat()
        identity = f"{platform.machine()} {platform.libc_ver()} {program.st_size} {program.st_mtime_ns}"
        words = [*self.command, *self.own_options, *options]
        key = cache.digest(identity, *words, *files.keys(), *files.values())
        return cache.cached_bytes("native", key, lambda: self._build(files, options))

    def _build(self, files: Mapping[str, str], options: Sequence[str]) -> bytes:
        with stage("compiling C"), tempfile.TemporaryDirectory(prefix="eqdsl-") as folder:
            for file, text in files.items():
                Path(folder, file).write_text(text)
            sources = [file for file in files if file.endswith(".c")]
            commands = [
                [*self.command, *OPTIONS, _optimization(files[file]), *options, *self.own_options, "-c", file]
                for file in sources
            ]
            _run_together(commands, folder)
            objects = [file.removesuffix(".c") + ".o" for file in sources]
            _run_together([[*self.command, *self.own_options, "-shared", "-o", "library", *objects, "-lm"]], folder)
            return Path(folder, "library").read_bytes()


def _optimization(source: str) -> str:
    longest = max(function.count(";\n") for function in source.split("\n}\n"))
    return "-O0" if longest > LONGEST_OPTIMIZED else OPTIMIZATION


def _words(text: str, variable: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise EqdslError(f"cannot read {variable}: {error}", None, "correct or unset it") from None


def _run_together(commands: list[list[str]], folder: str) -> None:
    """None of the processes outlives a failure or Ctrl-C."""
    program = commands[0][0]
    processes: list[subprocess.Popen[str]] = []
    try:
        for command in commands:
            processes.append(
                subprocess.Popen(
                    command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
                )
            )
        for process in processes:
            messages, _ = process.communicate()
            if process.returncode:
                notes = [note(line) for line in messages.splitlines()[:SHOWN_ERRORS]]
                raise EqdslError(f"the C compiler '{program}' failed", None, REMEDY, notes)
    except OSError as error:
        raise EqdslError(f"cannot run the C compiler '{program}': {error.strerror}", None, REMEDY) from None
    finally:
        for process in processes:
            with process:
                process.terminate()
