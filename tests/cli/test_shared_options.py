"""The options that every command has: --parameters, --report and --verbose, and options given twice."""

import json
import math
from html.parser import HTMLParser
from pathlib import Path

import pytest
from pytest import approx

import eqdsl

HOSTILE = "<script>alert(1)</script> & $x^$"
LAG = f"""
model Lag "{HOSTILE}"
  parameter Real gain(unit = "m", displayUnit = "mm") = 2 "{HOSTILE}";
  parameter Real tau(unit = "s") = 0.5;
  Real x(unit = "m", start = 0, fixed = true);
  Real '<img src=x>$^$' = 2*x;
equation
  tau*der(x) = gain - x;
  assert(x < 1.5, "<b>high</b>", AssertionLevel.warning);
  assert(x < 50, "far too high");
end Lag;

optimization Least(objective = gain + (spare - 1)^2, static = true)
  extends Lag(gain(free = true, min = 0, max = 10));
  parameter Real spare(free = true) = 0;
constraint
  x >= 1.25;
end Least;
"""


@pytest.fixture(autouse=True)
def model_file(tmp_path):
    (tmp_path / "Lag.eqm").write_text(LAG, encoding="utf-8")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.addresses = []
        self.text = ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_a_fit_is_carried_into_the_next_command(command):
    rows = "".join(f"{time},{1.2 * (1 - math.exp(-time / 2))!r}\n" for time in range(6))
    Path("x.csv").write_text("time,x\n" + rows)
    command("fit", "Lag.eqm", "--data", "x.csv", "--free", "gain", "--free", "tau", "-o", "fit.json")
    done = command("simulate", "Lag.eqm", "--parameters", "fit.json", "--stop-time", 2, "--json")
    assert done.json["values"]["x"] == approx(1.2 * (1 - math.exp(-1)), rel=1e-4)


def test_an_optimum_may_hold_names_of_its_own_class(command):
    command("optimize", "Lag.eqm", "-m", "Least", "-o", "best.json")
    done = command("steady", "Lag.eqm", "--parameters", "best.json", "--json")
    assert done.json["values"]["x"] == approx(1.25, rel=1e-6)
    assert "warning: Lag has no parameter 'spare' from 'best.json'" in done.err


def test_set_goes_before_a_plain_file(command):
    Path("p.json").write_text('{"gain": "300 mm", "tau": 4}', encoding="utf-16")
    values = command("steady", "Lag.eqm", "--set", "tau=3", "--parameters", "p.json", "--json").json["values"]
    assert (values["gain"], values["tau"]) == approx((0.3, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"free": {"gian": 1, "k": 2}}', "p.json:1:11: error: Lag has no parameter 'gian', 'k'"),
        ('{"gain": 1,\n}', "error: this is not JSON"),
        ("[1]", "no JSON object"),
        ('{"gain": null}', "p.json:1:2: error: 'gain' has no value"),
        ('{"gain": 1, "gain": 2}', "stands twice"),
        ('{"gain": "3 kg"}', "cannot set 'gain'"),
        ('{"time": 1, "values": {"x": 1}}', "--initial"),
    ],
)
def test_parameter_files_that_do_not_fit(command, text, message):
    Path("p.json").write_text(text)
    done = command("steady", "Lag.eqm", "--parameters", "p.json")
    assert done.status == 1 and message in done.err


def test_a_parameter_file_is_not_overwritten(command):
    Path("p.json").write_text('{"gain": 1}')
    assert command("steady", "Lag.eqm", "--parameters", "p.json", "-o", "p.json").status == 1
    assert json.loads(Path("p.json").read_text()) == {"gain": 1}


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "-o", "pump.csv"],
        ["steady", "--set", "pump=other.csv", "-o", "other.csv"],
        ["sweep", "--steady", "--vary", "pump=pump.csv,other.csv", "-o", "other.csv"],
    ],
)
def test_a_table_that_the_model_reads_is_not_overwritten(command, arguments):
    table = "u,y\n0,1\n1,3\n"
    Path("pump.csv").write_text(table)
    Path("other.csv").write_text(table)
    declarations = 'parameter Real pump[:, :] = Tables.read("pump.csv"); Real y = Tables.curve(pump, 0.5);'
    Path("Pump.eqm").write_text(f"model Pump {declarations} end Pump;")
    done = command(*arguments, "Pump.eqm")
    assert done.status == 1 and "would overwrite" in done.err
    assert Path(arguments[-1]).read_text() == table


def test_parameters_in_python_may_be_a_result_or_a_path(tmp_path):
    fit = eqdsl.load(tmp_path / "Lag.eqm").fit({"x": [0.7, 0.7]}, "gain", steady=True)
    (tmp_path / "fit.json").write_text(json.dumps(fit.to_json()))
    for carried in (fit, tmp_path / "fit.json"):
        assert eqdsl.load(tmp_path / "Lag.eqm", parameters=carried).parameters["gain"] == approx(0.7)


def test_an_option_given_twice_keeps_the_last_and_says_so(command):
    options = ["--stop-time", 9, "--stop-time=0.25", "--set", "tau=1", "--set", "tau=2", "--json", "--json"]
    done = command("simulate", "Lag.eqm", *options, "--select", "x", "--select", "tau")
    assert (done.json["time"], done.json["values"]["tau"]) == (0.25, 2)
    assert "--stop-time was given 2 times; only the last, '0.25', is used" in done.err
    assert "--set gives 'tau' twice" in done.err
    assert done.err.count("warning") == 2


def test_verbose_logs_to_standard_error_for_one_command(command):
    done = command("steady", "Lag.eqm", "--verbose", "--json")
    assert "log: flatten: " in done.err and "values" in done.json
    assert "log:" not in command("steady", "Lag.eqm").err


def test_a_report_holds_everything_and_text_stays_text(command):
    assert command("simulate", "Lag.eqm", "--stop-time", "3 s", "--report", "out/lag.html").status == 0
    page = Page("out/lag.html")
    for text in [HOSTILE, "'<img src=x>$^$'", "<b>high</b>", "2000", eqdsl.__version__]:
        assert text in page.text
    assert "eqdsl simulate Lag.eqm --stop-time '3 s'" in page.text
    assert not {"script", "b", "link"} & set(page.tags)
    assert [address[:22] for address in page.addresses] == ["data:image/png;base64,"]


def test_the_report_of_a_failed_run_says_so(command):
    assert command("simulate", "Lag.eqm", "--set", "gain=100", "--report", "lag.html").status == 1
    assert "did not finish" in Page("lag.html").text and "far too high" in Page("lag.html").text


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["check"], "1 state"),
        (["explain"], "x"),
        (["steady"], "steady state"),
        (["sensitivity", "--of", "x", "--steady"], "derivative"),
        (["sweep", "--vary", "gain=0.1,0.2", "--steady", "--select", "x"], "0.2"),
        (["optimize", "-m", "Least"], "x >= 1.25"),
    ],
)
def test_every_command_writes_a_report(command, arguments, text):
    assert command(*arguments, "Lag.eqm", "--report", "r.html").status == 0
    assert text in Page("r.html").text


def test_a_report_has_the_name_of_a_page(command):
    assert "end the name in .html" in command("steady", "Lag.eqm", "--report", "notes.txt").err
