"""Writing output so that a failure or Ctrl-C leaves what was there before."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

from eqdsl.base.diagnostics import EqdslError

STDOUT = Path("/dev/stdout")
# These names are never opened, so they also work on Windows. A Path compares equal however its slashes lean.
STREAMS = {STDOUT: 1, Path("/dev/fd/1"): 1, Path("/dev/stderr"): 2, Path("/dev/fd/2"): 2}
FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
SIGNED_NUMBER = re.compile(r"[+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^#')


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path with the same file name, which replaces `path` if the block succeeds.

    Missing folders are made and a symbolic link is followed. A device or pipe is sent the finished bytes.
    """
    path = Path(path)
    with _reporting(path):
        if path.is_dir():
            raise EqdslError(f"cannot write '{path}': it is a folder", None, "give the name of a file")
        if path in STREAMS or (path.exists() and not path.is_file()):
            with _staging(Path(tempfile.gettempdir())) as staging:
                yield staging / path.name
                _send(staging / path.name, path)
            return
        target = _writable(path)
        with _staging(target.parent) as staging:
            yield staging / path.name
            target.parent.mkdir(parents=True, exist_ok=True)
            _replace(staging / path.name, target)


@contextmanager
def atomic_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty temporary folder, whose files all move into `path` if the block succeeds.

    They replace files of the same name. Nothing else in `path` is touched.
    """
    path = Path(path)
    with _reporting(path):
        if path.exists() and not path.is_dir():
            raise EqdslError(f"cannot write the folder '{path}': it is a file", None, "choose another name")
        target = _writable(path)
        with _staging(target) as staging:
            new = staging / "new"
            old = staging / "old"
            new.mkdir()
            old.mkdir()
            yield new
            target.parent.mkdir(parents=True, exist_ok=True)
            with ExitStack() as undo:
                _merge(new, target, old, undo)
                undo.pop_all()


def write_csv(path: str | os.PathLike[str], header: list[str], rows: Iterable[Any]) -> None:
    """Writes a numpy matrix, or rows of numbers, text and None, with every digit a float needs."""
    is_float_matrix = getattr(rows, "ndim", 0) == 2 and getattr(rows, "dtype", None) == "float64"
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_text_cell, header)) + "\n")
        if is_float_matrix:
            file.writelines(",".join(map(repr, row.tolist())) + "\n" for row in rows)
        else:
            file.writelines(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return _text_cell(value)
    if isinstance(value, Integral):
        return str(int(value))
    return repr(float(value))


def _text_cell(text: str) -> str:
    # A spreadsheet runs even quoted text as a formula, but not after an apostrophe.
    if FORMULA_START.match(text) and not SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    if NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        remedy = "choose another place, or close any program that has the file open"
        raise EqdslError(f"cannot write '{path}': {error.strerror or error}", None, remedy) from error


def _writable(path: Path) -> Path:
    """Where `path` really is. Renaming would get round a read-only mark, so that is checked here."""
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise EqdslError(f"cannot write '{path}': it is read-only", None, "choose another place")
    return target


@contextmanager
def _staging(near: Path) -> Iterator[Path]:
    """A scratch folder on the file system of `near`, because only there is a rename atomic."""
    existing = next(folder for folder in (near, *near.parents) if folder.exists())
    with tempfile.TemporaryDirectory(prefix=".eqdsl-", dir=existing, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _replace(new: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, new)
    os.replace(new, target)


def _send(finished: Path, path: Path) -> None:
    # Opening /dev/stdout again would truncate a file that the shell has redirected it to.
    sys.stdout.flush()
    stream = STREAMS.get(path)
    with finished.open("rb") as source, open(stream or path, "wb", closefd=stream is None) as sink:
        shutil.copyfileobj(source, sink)


def _merge(new: Path, path: Path, old: Path, undo: ExitStack) -> None:
    """Moves `new` to `path`. Each step is put on `undo` before it is taken, so Ctrl-C cannot fall between."""
    target = _writable(path)
    if target.exists() and target.is_dir() != new.is_dir():
        kind = "folder" if target.is_dir() else "file"
        raise EqdslError(f"cannot write '{path}': a {kind} has that name", None, "move it out of the way")
    if target.is_dir():
        for child in sorted(new.iterdir()):
            _merge(child, target / child.name, old, undo)
    elif target.exists():
        backup = Path(tempfile.mkdtemp(dir=old), target.name)
        shutil.copy2(target, backup)
        undo.callback(os.replace, backup, target)
        _replace(new, target)
    else:
        undo.callback(_move_back, target, new)
        os.replace(new, target)


def _move_back(target: Path, new: Path) -> None:
    if not new.exists():
        os.replace(target, new)
