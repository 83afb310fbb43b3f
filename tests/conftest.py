import gc
import json
import os
from typing import NamedTuple

import pytest
from hypothesis import settings

from eqdsl.cli.main import run

# Tests run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No test reads or fills the user's own cache. Those about the cache name a folder of their own.
os.environ["EQDSL_CACHE"] = "off"
# Most compiled code runs for less time than it would take to optimise.
os.environ["CFLAGS"] = "-O0"

# Property tests draw the same examples on every machine and in every run.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """As in the command line: compiling makes many objects and little garbage, so looking for it wastes time."""
    gc.set_threshold(200_000, 20, 20)
    gc.freeze()


def pytest_unconfigure():
    """CoolProp reports its frozen objects as leaks."""
    gc.unfreeze()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda text: pytest.fail(f"{text} is not JSON"))


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs the command line inside this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EQDSL_DEBUG", "1")

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capfd.readouterr())

    return call
