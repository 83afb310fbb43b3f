"""The cache is used when it is right, and never when it is stale or damaged."""

import logging
import os
import pickle
from pathlib import Path

import pytest

import eqdsl
from eqdsl.io import cache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EQDSL_CACHE", str(tmp_path / "cache"))
    caplog.set_level(logging.INFO, "eqdsl")
    Path("lib").mkdir()
    Path("M.eqm").write_text("model M parameter Integer n = 1; Part part[n]; Real y = sum(part.x); end M;")
    write_part("lib", 1)
    return tmp_path / "cache"


def write_part(folder, value):
    Path(folder, "Part.eqm").write_text(f"model Part Real x = {value}; end Part;")


@pytest.fixture
def solve(caplog):
    """The answer, and whether the model came from the cache."""

    def solve(**parameters):
        caplog.clear()
        y = eqdsl.load("M.eqm", parameters=parameters, libraries="lib").steady()["y"]
        return y, "using the stored model" in caplog.text

    return solve


def test_the_second_run_uses_the_cache(solve):
    assert solve() == (1, False)
    Path("results.csv").touch()
    assert solve() == (1, True)
    assert solve(n=3) == (3, False)
    assert solve(n=3) == (3, True)


def test_an_edit_is_seen_even_if_size_and_date_stay(solve):
    solve()
    before = os.stat("lib/Part.eqm")
    write_part("lib", 2)
    os.utime("lib/Part.eqm", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert solve() == (2, False)


def test_a_new_file_that_hides_a_library_class_is_seen(solve):
    solve()
    write_part(".", 3)
    assert solve() == (3, False)


def test_a_deleted_file_is_missed(solve):
    solve()
    Path("lib/Part.eqm").unlink()
    with pytest.raises(eqdsl.EqdslError, match="Part"):
        solve()


def test_another_version_compiles_again(solve, monkeypatch):
    solve()
    monkeypatch.setattr(cache, "_installation", lambda: "another")
    assert solve() == (1, False)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[:-40] + b"\x01" + data[-39:]],
    ids=["empty", "cut short", "one byte"],
)
def test_a_damaged_entry_is_made_again(solve, folder, damage):
    solve()
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert solve() == (1, False)
    assert solve() == (1, True)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_an_entry_that_others_can_write_is_not_trusted(solve, folder):
    solve()
    for entry in folder.iterdir():
        entry.chmod(0o666)
    assert solve() == (1, False)


@pytest.mark.parametrize("setting", ["off", "M.eqm/cannot/exist"])
def test_no_cache_costs_only_time(solve, monkeypatch, setting):
    monkeypatch.setenv("EQDSL_CACHE", setting)
    assert [solve(), solve()] == [(1, False)] * 2
    assert sorted(os.listdir()) == ["M.eqm", "lib"]


def test_warnings_come_again(solve):
    Path("lib/Part.eqm").write_bytes('model Part Real x = 1 "modèle"; end Part;'.encode("cp1252"))
    for is_stored in (False, True):
        with pytest.warns(eqdsl.EqdslWarning, match="not Unicode"):
            assert solve() == (1, is_stored)


def test_a_stored_model_compiles_again_from_the_files_as_they_were(solve):
    solve()
    model = eqdsl.load("M.eqm", libraries="lib")
    write_part("lib", 2)
    assert model.steady(parameters={"n": 4})["y"] == 4
    worker = pickle.loads(pickle.dumps(model.compiler))
    assert worker.case({"n": 5}).flat.equation_count == 6


def test_old_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    folder.mkdir()
    (folder / "my-notes.entry").touch()
    for age, key in enumerate("abc"):
        cache.store("number", key, age)
        os.utime(cache._entry_path("number", key), (age, age))
    assert [cache.load("number", key) for key in "abc"] == [None, 1, 2]
    assert (folder / "my-notes.entry").exists()
