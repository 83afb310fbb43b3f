"""Runs a command, and turns whatever happens into messages and an exit status."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from eqdsl.base.diagnostics import Diagnostic, EqdslError, EqdslWarning

FAILED = 1
INTERRUPTED = 130  # the status with which typer ends after Ctrl-C
CLEAR_LINE = "\r\x1b[K"  # of a progress bar


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Importing and compiling make many objects and little garbage, so looking for it is mostly wasted time.
    gc.set_threshold(200_000, 20, 20)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our dense matrices are small, and idle threads spin
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a run which is told to end keeps its results
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0 done, 1 the model, data or solve failed, 2 wrong usage."""
    try:
        status = _command(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        _discard_output()
        return 0
    except EqdslError as error:
        problem = str(error)
    except KeyboardInterrupt:
        problem = "error: interrupted"
    except MemoryError:
        problem = str(Diagnostic("out of memory", None, "use a smaller model, --select or fewer --intervals"))
    except OSError as error:
        _discard_output()
        problem = f"error: {error}"
    except Exception as error:
        if os.environ.get("EQDSL_DEBUG"):
            raise
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
        remedy = "this is a fault in eqdsl; please report it, with what EQDSL_DEBUG=1 prints"
        problem = str(Diagnostic(f"internal error ({cause})", None, remedy))
    print(problem, file=sys.stderr)
    return FAILED


def _command(arguments: Sequence[str]) -> int:
    from eqdsl.cli.app import app

    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            if stderr.isatty():
                stderr.write(CLEAR_LINE)
            print(message, file=stderr)

    stderr = sys.stderr  # kept, because a solver's output is redirected while it runs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", EqdslWarning)
        warnings.showwarning = show
        try:
            app(list(arguments), prog_name="eqdsl")
        except SystemExit as stop:
            if isinstance(stop.__context__, BrokenPipeError):
                raise stop.__context__ from None
            if stop.code == INTERRUPTED:
                raise KeyboardInterrupt from None
            return int(stop.code or 0)
    return 0


def _discard_output() -> None:
    """Python flushes stdout once more at exit, and would complain aloud."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
