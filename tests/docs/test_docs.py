"""Runs the code blocks of the README and of each page in docs/, in order, in a folder with the models.

A `text` block that directly follows a `sh` or `python` block is what that block prints, and is compared with it.
"""

import contextlib
import io
import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import eqdsl
from eqdsl.base.diagnostics import Source
from eqdsl.cli.main import run
from eqdsl.syntax.parse import parse

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)#:\s]*)(?:#([^)\s]*))?\)")
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)")
DISCARD = " > /dev/null"
PLAIN_COMMAND = re.compile(rf"(?:eqdsl|cd) (?!.* -o -)[^|<>&;$`]*(?:{DISCARD})?")
GAP = "..."  # a line of its own that stands for any lines
# The last digits of a printed number differ between machines.
RELATIVE_TOLERANCE = 1e-3
ABSOLUTE_TOLERANCE = 1e-9


def run_modelica(code, _):
    last = parse(Source("block", code)).classes[-1]
    path = Path(f"{last.name}.eqm")
    path.write_text(code, encoding="utf-8")
    if last.kind in ("model", "block", "optimization") and "partial" not in last.prefixes:
        eqdsl.load(path, libraries=sorted(Path("models").iterdir()))


def run_python(code, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return printed.getvalue()


def run_shell(code, _):
    script = re.sub(r"^(make|pip|git)\b.*$", "", code.replace("\\\n", " "), flags=re.MULTILINE)
    lines = [line.strip() for line in script.splitlines() if line.strip()]
    if all(PLAIN_COMMAND.fullmatch(line) for line in lines):
        with contextlib.chdir("."):
            return "".join(map(run_in_this_process, lines))
    return run_in_bash(script)


def run_in_this_process(line):
    """Starting Python for each command would take most of these tests' time."""
    program, *arguments = shlex.split(line.removesuffix(DISCARD), comments=True)
    if program == "cd":
        os.chdir(*arguments)
        return ""
    printed = io.StringIO()
    output = io.StringIO() if line.endswith(DISCARD) else printed
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(printed):
        status = run(arguments)
    assert status == 0, printed.getvalue()
    return printed.getvalue()


def run_in_bash(script):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def save(code, info):
    named = re.search(r'title="(.+)"', info) or re.match(r"(?://|#|/\*) *(\S+\.\w+)", code)
    assert named, "a block that is not run must be marked as text, or name its file"
    Path(named[1]).write_text(code, encoding="utf-8")


RUNNERS = {"modelica": run_modelica, "python": run_python, "sh": run_shell}


def lines_of(text):
    """Without blank lines, and without the widths of a table's columns."""
    lines = (re.sub(r"-{2,}", "--", " ".join(line.split())) for line in text.splitlines())
    return [line for line in lines if line]


def is_same_line(shown, printed):
    shown_parts = NUMBER.split(shown)
    printed_parts = NUMBER.split(printed)
    if shown_parts[::2] != printed_parts[::2]:
        return False
    pairs = zip(map(float, shown_parts[1::2]), map(float, printed_parts[1::2]), strict=True)
    return all(math.isclose(*pair, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE) for pair in pairs)


def is_same_output(shown, printed):
    if not shown:
        return not printed
    if shown[0] == GAP:
        return any(is_same_output(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and is_same_line(shown[0], printed[0]) and is_same_output(shown[1:], printed[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "page"}
    printed = None
    previous_end = 0
    for block in BLOCK.finditer(text):
        language, info, code = block.groups()
        follows_directly = not text[previous_end : block.start()].strip()
        previous_end = block.end()
        try:
            if language == "text" and follows_directly and printed is not None:
                assert is_same_output(lines_of(code), lines_of(printed)), f"the block prints:\n{printed}"
            printed = None
            if language in RUNNERS:
                printed = RUNNERS[language](code, namespace)
            elif language != "text":
                save(code, info)
        except Exception as error:
            line = text.count("\n", 0, block.start()) + 1
            error.add_note(f"in the block at {page.name}:{line}")
            raise


@pytest.mark.parametrize(
    ("shown", "printed", "agree"),
    [
        ("x  1.2345\n---  --", "x 1.23456\n\n--  -----", True),
        ("x 1.2345", "x 1.24", False),
        ("x 1", "y 1", False),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("a", "a\nb", False),
    ],
)
def test_the_comparison_of_outputs(shown, printed, agree):
    assert is_same_output(lines_of(shown), lines_of(printed)) == agree


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in LINK.findall(prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_notebook_runs_and_prints_what_it_has_stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = json.loads((ROOT / "docs" / "walkthrough.ipynb").read_text(encoding="utf-8"))
    namespace = {"__name__": "notebook"}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            stored = "".join(line for output in cell["outputs"] for line in output.get("text", ()))
            printed = run_python("".join(cell["source"]), namespace)
            assert cell["execution_count"] and is_same_output(lines_of(stored), lines_of(printed)), printed


def test_the_readme_lists_every_page():
    linked = {path for path, _ in LINK.findall(README.read_text(encoding="utf-8"))}
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= linked
