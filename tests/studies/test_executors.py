"""Worker processes, under real signals."""

import json
import os
import select
import signal
import subprocess
import sys

import pytest

import eqdsl
from eqdsl.studies.executors import run_tasks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the workers must be forked")

# A sweep in which the fourth point of each batch never ends. A worker that gets there says so.
STUCK_SWEEP = """
import os, sys, time
from eqdsl.cli.main import main
from eqdsl.studies.sweep.points import PointSolver

solve = PointSolver.solve

def solve_or_hang(self, index):
    if index[0] % 10 == 4:
        os.write(1, b"stuck\\n")
        time.sleep(100)
    return solve(self, index)

PointSolver.solve = solve_or_hang
sys.argv = "eqdsl sweep M.eqm --steady --vary a=0:80:81 --jobs 2 -o points.json".split()
main()
"""


@pytest.mark.parametrize(
    ("number", "to_group"),
    [(signal.SIGINT, True), (signal.SIGTERM, False), (signal.SIGKILL, False)],
)
def test_workers_end_with_the_sweep_and_no_finished_point_is_lost(tmp_path, number, to_group):
    (tmp_path / "M.eqm").write_text("model M parameter Real a = 1; Real x; equation x^3 + x = a; end M;")
    process = subprocess.Popen(
        [sys.executable, "-c", STUCK_SWEEP],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it as ignored
    )
    try:
        for _ in range(2):
            assert select.select([process.stdout], [], [], 60)[0] and process.stdout.readline() == b"stuck\n"
        (os.killpg if to_group else os.kill)(process.pid, number)
        _, errors = process.communicate(timeout=30)  # the pipes close only when the workers have ended too
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    if number != signal.SIGKILL:
        points = json.loads((tmp_path / "points.json").read_text())["points"]
        assert [point["values"]["a"] for point in points] == [0, 1, 2, 3, 11, 12, 13]
        assert process.returncode == 1 and b"interrupted after 7 of 81 points" in errors


def die(_, task):
    os._exit(task)


def divide(_, task):
    return 1 / task


@pytest.mark.parametrize(("work", "error"), [(die, eqdsl.EqdslError), (divide, ZeroDivisionError)])
def test_a_fault_in_a_worker_reaches_the_caller(work, error):
    with pytest.raises(error):
        list(run_tasks(work, eqdsl.loads("model M end M;").compiler.case(), [1, 0], jobs=2))
