import csv
import os
import stat
import subprocess
import sys

import numpy as np
import pytest

from eqdsl.base.diagnostics import EqdslError
from eqdsl.io.files import atomic_file, atomic_folder, write_csv

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.is_file() and p.read_text() for p in folder.rglob("*")}


def fill(folder, **files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("name", ["a", "new/b"])
def test_failure_leaves_everything_as_it_was(tmp_path, failure, name):
    fill(tmp_path, a="old")
    with pytest.raises(failure), atomic_file(tmp_path / name) as temporary:
        temporary.write_text("half")
        raise failure
    with pytest.raises(failure), atomic_folder((tmp_path / name).parent) as temporary:
        fill(temporary, a="half")
        raise failure
    assert contents(tmp_path) == {"a": "old"}


def test_missing_folders_are_made_and_the_name_is_kept(tmp_path):
    with atomic_file(tmp_path / "x" / "plot.png") as temporary:
        temporary.write_text(temporary.name)
    with atomic_folder(tmp_path / "y" / "z") as temporary:
        fill(temporary, a="new")
    assert contents(tmp_path) == {
        "x": False,
        "x/plot.png": "plot.png",
        "y": False,
        "y/z": False,
        "y/z/a": "new",
    }


@posix
def test_permissions_are_the_usual_or_the_earlier_ones(tmp_path):
    fill(tmp_path / "usual", usual="", private="")
    (tmp_path / "usual/private").chmod(0o600)
    with atomic_folder(tmp_path / "new") as temporary:
        write_csv(temporary / "new", ["x"], [])
    write_csv(tmp_path / "usual/private", ["x"], [])
    modes = {path.name + "/" * path.is_dir(): stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")}
    assert (modes["new"], modes["new/"], modes["private"]) == (modes["usual"], modes["usual/"], 0o600)


@posix
def test_link_stays_a_link(tmp_path):
    fill(tmp_path, real="old")
    (tmp_path / "link").symlink_to("real")
    write_csv(tmp_path / "link", ["x"], [])
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "x\n"


@posix
def test_redirected_stdout_keeps_its_order(tmp_path):
    code = "from eqdsl.io.files import *; print(0); write_csv('/dev/stdout', ['x'], [[1]]); print(2)"
    with open(tmp_path / "out", "w") as out:
        subprocess.run([sys.executable, "-c", code], stdout=out, check=True)
    assert (tmp_path / "out").read_text() == "0\nx\n1\n2\n"


def test_unwritable_targets(tmp_path, monkeypatch):
    fill(tmp_path, a="old")
    for path in (tmp_path, tmp_path / "a" / "b"):
        with pytest.raises(EqdslError, match="cannot write"):
            write_csv(path, ["x"], [])
    with pytest.raises(EqdslError, match="it is a file"), atomic_folder(tmp_path / "a"):
        pass
    monkeypatch.setattr(os, "access", lambda *arguments: False)
    with pytest.raises(EqdslError, match="read-only"):
        write_csv(tmp_path / "a", ["x"], [])
    assert contents(tmp_path) == {"a": "old"}


def test_folder_keeps_unrelated_files(tmp_path):
    fill(tmp_path / "sub", a="old", mine="mine")
    with atomic_folder(tmp_path) as temporary:
        fill(temporary / "sub", a="new", b="new")
    assert contents(tmp_path) == {"sub": False, "sub/a": "new", "sub/b": "new", "sub/mine": "mine"}


def test_folder_is_rolled_back_when_a_later_file_cannot_move(tmp_path):
    fill(tmp_path, a="old")
    fill(tmp_path / "c", mine="mine")
    with pytest.raises(EqdslError, match="a folder has that name"), atomic_folder(tmp_path) as temporary:
        fill(temporary, a="new", b="new", c="new")
    assert contents(tmp_path) == {"a": "old", "c": False, "c/mine": "mine"}


def test_csv_numbers_are_shortest_and_names_quoted(tmp_path):
    write_csv(tmp_path / "a", ["time", "A[1,2]"], np.array([[0.1, -1 / 3], [1e-20, np.nan]]))
    assert (tmp_path / "a").read_text() == 'time,"A[1,2]"\n0.1,-0.3333333333333333\n1e-20,nan\n'


def test_csv_text_never_becomes_a_formula(tmp_path):
    row = ["=1+1", "-x", " @a", "-1.5", np.float64(-2), np.int64(3), True, None, 'say "a";=b']
    write_csv(tmp_path / "a", ["+x"], [row])
    with open(tmp_path / "a", newline="") as file:
        header, written = csv.reader(file)
    assert header == ["'+x"]
    assert written == ["'=1+1", "'-x", "' @a", "-1.5", "-2.0", "3", "1", "", 'say "a";=b']
