"""The words of the command line, as they were typed."""

import shlex
from collections import Counter
from contextvars import ContextVar
from typing import Any

from typer.core import TyperCommand

from eqdsl.base.diagnostics import warn

_command_line: ContextVar[str] = ContextVar("command line")


def command_line() -> str:
    return _command_line.get()


class CheckedCommand(TyperCommand):
    """A command that tells when an option's value is replaced by a later one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _command_line.set(f"{ctx.command_path} {shlex.join(args)}")
        values, _, occurrences = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(occurrences).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                message = f"{option.opts[-1]} was given {count} times; only the last, '{values[option.name]}', is used"
                warn(message, None, "give it once")
        return super().parse_args(ctx, args)
