"""The file NAME_equations.c: CasADi writes each template for one row, and a loop over the rows goes round it.

CasADi's code is made to be loaded by name and called with any arguments missing. None of that is needed here, and it
would double the size of the file and the time to compile it, so it is taken out.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import casadi as ca

from eqdsl.export.c.kernels import Kernel
from eqdsl.export.c.text import number, wrapped

PREAMBLE = """\
/* Each template, applied to rows of symbols. A row s has its target first, and v holds the symbols' values. */
#define TEMPLATE(name) \\
    void name(const int *s, int rows, double *v, double *partials, double *w, long long *iw)
#define EACH_ROW(width) for (int row = 0; row < rows * (width); row += (width), s += (width))
typedef TEMPLATE(template_loop);
"""

EXPORTED_FUNCTION = re.compile(r"^CASADI_SYMBOL_EXPORT (?:.*\}|(?:.*\n)+?\})\n+", re.M)
KERNEL_FUNCTION = re.compile(
    r"^/\* (?P<name>(?:value|partials)\d+):.*\nstatic int (?P<own>casadi_f\d+)\(.*\n(?P<body>(?:.*\n)+?)\}\n+", re.M
)
OPERAND = re.compile(r"arg\[0\]\? arg\[0\]\[(\d+)\] : 0")
RESULT = re.compile(r"if \(res\[0\]!=0\) res\[0\]\[(\d+)\]=")
USES_ARGUMENTS = re.compile(r"\b(?:arg|res|return|mem)\b")
LONG_NUMBER = re.compile(r"\d\.\d{16}e[+-]\d+")
DEFINITION = re.compile(
    r"^(?:#define (casadi_[fs]\d+) .*|static const casadi_int (casadi_s\d+)\[\d+\] =[^;]*;)\n", re.M
)


def write_equations(kernels: Sequence[Kernel], name: str) -> str:
    generator = ca.CodeGenerator(f"{name}_equations", {"with_export": True, "verbose": False})
    owners = {function.name(): (kernel, function) for kernel in kernels for function in kernel.functions}
    for _, function in owners.values():
        generator.add(function)
    loops = []

    def wrap(found: re.Match[str]) -> str:
        """Returns what stays of CasADi's function."""
        kernel, function = owners[found["name"]]
        inlined = _inlined(kernel, function, found["body"])
        loops.append(inlined or _calling(kernel, function, found["own"]))
        return "" if inlined else found[0]

    shared = KERNEL_FUNCTION.sub(wrap, EXPORTED_FUNCTION.sub("", generator.dump()))
    evaluators = [kernel.value.name() for kernel in kernels]
    differentiators = ["0" if kernel.partials is None else kernel.partials.name() for kernel in kernels]
    parts = [
        "/* The templates of the equations and their partial derivatives, written by CasADi. */",
        shared,
        PREAMBLE,
        *loops,
        wrapped(f"template_loop *const {name}_evaluators", evaluators),
        wrapped(f"template_loop *const {name}_differentiators", differentiators),
    ]
    source = _without_unused_definitions("\n".join(parts))
    return LONG_NUMBER.sub(lambda found: number(float(found[0])), source)


def _inlined(kernel: Kernel, function: ca.Function, body: str) -> str | None:
    """The loop with CasADi's statements in it. None if they call another function, or read a block."""
    body = OPERAND.sub(lambda found: f"v[s[{int(found[1]) + 1}]]", body.removesuffix("  return 0;\n"))
    if function is kernel.value:
        body = RESULT.sub(r"v[s[0]+\1]=", body).replace("v[s[0]+0]", "v[s[0]]")
    else:
        body = RESULT.sub(lambda found: f"partials[row+{int(found[1]) + 1}]=", body)
    if USES_ARGUMENTS.search(body):
        return None
    return f"static TEMPLATE({function.name()}) {{ EACH_ROW({len(kernel.template.slots)}) {{\n{body}}}\n}}\n"


def _calling(kernel: Kernel, function: ca.Function, own_name: str) -> str:
    width = len(kernel.template.slots)
    arguments = ", ".join(["x", *(f"v + s[{index}]" for index, _ in kernel.template.blocks)])
    result = "v + s[0]" if function is kernel.value else "partials + row + 1"
    return f"""\
static TEMPLATE({function.name()}) {{ EACH_ROW({width}) {{
  double x[{width}];
  for (int i = 1; i < {width}; i++) x[i - 1] = v[s[i]];
  const double *arg[{function.sz_arg()}] = {{{arguments}}};
  double *res[{function.sz_res()}] = {{{result}}};
  if ({own_name}(arg, res, iw, w, 0)) *({result}) = NAN;
}}
}}
"""


def _without_unused_definitions(source: str) -> str:
    used = set(re.findall(r"\bcasadi_[fs]\d+\b", DEFINITION.sub("", source)))
    return DEFINITION.sub(lambda found: found[0] if (found[1] or found[2]) in used else "", source)
