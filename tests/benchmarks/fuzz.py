# ruff: noqa: SIM905
"""Flattens mutated models, and prints every outcome that is neither a model nor a diagnostic.

python tests/benchmarks/fuzz.py SECONDS [SEED] [FILE]...
"""

import ast
import random
import re
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from eqdsl.base.diagnostics import EqdslError, EqdslWarning, Source
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

TESTS = Path(__file__).parents[1]
PATIENCE = 10  # seconds
WORD = re.compile(r'"[^"]*"|[A-Za-z_]\w*|\d+\.?\d*(?:e-?\d+)?|[<>=:]=|<>|\.[-+*/^]|\S')
VALUES = """0 1 2 (-1) 0.5 1e300 (0/0) 100000000000 true "s" time {1,2} [1,2;3,4] zeros(0) zeros(0,2) (1:3)
    {"a","b"} {true} end Real Boolean StateSelect.never""".split()
UNARY = """der pre edge change size sum min abs floor integer Integer String noEvent inStream transpose vector
    cardinality scalar matrix diagonal identity zeros ndims symmetric skew""".split()
BINARY = """fill size max mod div cross homotopy sample outerProduct
    atan2 smooth array""".split()
WRAPPERS = """{}[1] {}[:] {}[1:0] {}[end,1] {}[{}] {}.{} {}({}) {{{},{}}} [{};{}] ({}>{}) ({}:{}) ({},{})
    cat(1,{},{}) linspace({},{},3)""".split()
WRAPPERS += ["(if {} then {} else {})", "(if time > 1 then {} else {})", "{{{} for i in {}}}"]
WRAPPERS += [name + "({})" for name in UNARY] + [name + "({}, {})" for name in BINARY]
PREFIXES = """parameter constant discrete input output flow stream final inner outer
    replaceable redeclare each""".split()
OPERATORS = ["+", "-", "*", "/", "^", ".*", "./", ".^", ".+", "<", "<=", "==", "<>", "and", "or"]
KINDS = ["model", "block", "connector", "record", "function", "package", "type"]
ALIKE = [OPERATORS, KINDS, PREFIXES, ["Real", "Integer", "Boolean", "String"]]


def seeds(paths):
    """The given files, or else the test cases and the models written inside the flattener's tests."""
    if paths:
        return [Path(path).read_text() for path in paths]
    texts = [path.read_text() for path in TESTS.glob("cases/*/*.eqm")]
    for path in sorted(TESTS.glob("flatten/test_*.py")):
        texts += _models_in(ast.parse(path.read_text()))
    return texts


def _models_in(module):
    shared = {ast.unparse(n.targets[0]): n.value for n in module.body if isinstance(n, ast.Assign)}

    def text(node):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return text(node.left) + text(node.right)
        node = shared.get(node.id) if isinstance(node, ast.Name) else node
        return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""

    bodies = [text(node.elts[0]) for node in ast.walk(module) if isinstance(node, ast.Tuple) and node.elts]
    return [body if "model M" in body else f"model M {body} end M;" for body in bodies if ";" in body]


def mutated(text, donor, rng):
    words = WORD.findall(re.sub(r"//.*", "", text))
    keywords = {"end", "if", "then", "else", "for", "in", "loop", "equation", "algorithm", "extends", "when"}
    keywords |= {word for group in ALIKE for word in group}
    names = [word for word in words if word.isidentifier() and word not in keywords]
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        at = rng.randrange(len(words))
        chance = rng.random()
        word = words[at]
        if group := next((group for group in ALIKE if word in group), None):
            words[at] = rng.choice(group) if chance < 0.6 else f"{rng.choice(PREFIXES)} {word}"
        elif word in names or word[:1].isdigit():
            operands = [word, *rng.choices(names + VALUES, k=2)]
            rng.shuffle(operands)
            words[at] = rng.choice(names + VALUES) if chance < 0.5 else rng.choice(WRAPPERS).format(*operands)
        elif word == ";":
            words[at] = ";" + rng.choice((donor if chance < 0.5 else text).split(";")) + ";"
        elif chance < 0.2:
            words[at] = rng.choice(["", word * 2, rng.choice(words), chr(rng.randrange(0x2500))])
    return " ".join(words)


def outcome(text):
    signal.alarm(PATIENCE)
    try:
        file = parse(Source("M.eqm", text))
        flatten(Program(Loader(None), file, file.classes[-1].name if file.classes else "M"), {})
        return "model"
    except EqdslError as error:
        return "syntax error" if "syntax error" in str(error) else "diagnostic"
    finally:
        signal.alarm(0)


def give_up(*_):
    raise TimeoutError


def main(seconds, seed="0", *paths):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", EqdslWarning)
    signal.signal(signal.SIGALRM, give_up)
    rng = random.Random(seed)
    texts = seeds(paths)
    tally = Counter()
    places = set()  # of the faults printed so far
    deadline = time.monotonic() + float(seconds)
    while time.monotonic() < deadline:
        text = mutated(rng.choice(texts), rng.choice(texts), rng)
        try:
            tally[outcome(text)] += 1
        except Exception as error:
            tally["FAULT"] += 1
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "eqdsl" in frame.filename]
            place = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames[:-4:-1])
            if place not in places:
                places.add(place)
                print(f"{error!r} at {place}\n    {text}", flush=True)
    print(dict(tally))
    return bool(places)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
