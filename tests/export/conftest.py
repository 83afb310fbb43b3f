import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

import eqdsl

HERE = Path(__file__).parent
FILES = {
    "FoamHumidifier": HERE.parents[1] / "models/humidifier/FoamHumidifier.eqm",
    "Ball": HERE.parent / "cases/language/Ball.eqm",
}


@cache
def _load(name):
    if name in FILES:
        return eqdsl.load(FILES[name])
    return eqdsl.load(HERE / "Models.eqm", model=f"Models.{name}")


class Study(NamedTuple):
    """A run to compare, with a parameter to change. No event falls on one of its output times."""

    name: str
    stop_time: float
    parameter: str
    value: float
    outputs: tuple[str, ...]

    @property
    def model(self):
        return _load(self.name)

    @property
    def run(self):
        return {"stop_time": self.stop_time, "intervals": 7, "rtol": 1e-8}

    @cache  # noqa: B019 - the studies live as long as the tests
    def expected(self, changed):
        result = self.model.simulate(**self.run, parameters={self.parameter: self.value} if changed else None)
        return {name: result[name][result.on_grid] for name in self.outputs}

    def compare(self, columns, changed, tolerance=1e-6):
        for name, expected in self.expected(changed).items():
            assert columns[name] == pytest.approx(expected, rel=0, abs=tolerance * abs(expected).max()), name


STUDIES = [
    Study("FoamHumidifier", 0.5, "porosity", 0.9, ("m_transfer", "T_dry_out", "RH_dry_out")),
    Study("Thermostat", 12, "power", 4.0, ("T", "on", "switches")),
    Study("Sampled", 1.9, "k", 1.0, ("x", "u")),
    Study("Heater", 60, "G", 6.0, ("T", "surface", "net", "level", "tau")),
]


@pytest.fixture(params=STUDIES, ids=lambda study: study.name)
def study(request):
    return request.param


@pytest.fixture(scope="session")
def load():
    return _load


@pytest.fixture(scope="session")
def awkward():
    """The model whose names and descriptions would break C, XML or JSON."""
    return _load("'Text */ ??/ é'")


@pytest.fixture(autouse=True, scope="module")
def quick_compiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CFLAGS", "-O0 -Wall -Werror")
        yield


@pytest.fixture(scope="session")
def compile_c(tmp_path_factory):
    """Builds a program with the address and undefined-behaviour sanitizers, where the compiler has them."""
    strict = ["cc", "-std=c99", "-pedantic", "-Wall", "-Werror"]
    sanitizers = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    probe = tmp_path_factory.mktemp("probe") / "probe.c"
    probe.write_text("int main(void) { return 0; }\n")
    built = subprocess.run([*strict, *sanitizers, probe, "-o", probe.with_suffix("")], capture_output=True)
    if built.returncode or subprocess.run([probe.with_suffix("")], capture_output=True).returncode:
        sanitizers = []

    def compile_c(folder, *options):
        """Returns a function that runs the program."""
        program = folder / "run"
        subprocess.run([*strict, *sanitizers, *options, *folder.glob("*.c"), "-lm", "-o", program], check=True)
        return lambda *words: subprocess.run([program, *words], capture_output=True, encoding="utf-8", timeout=60)

    return compile_c
