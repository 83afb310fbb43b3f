"""A progress bar that appears only on a terminal, and only once the work has proved slow."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

DELAY = 1.5  # seconds
REFRESH = 0.2
BAR_WIDTH = 30  # characters


class Progress:
    """A context manager. Call it with the fraction done; until then it shows only that work goes on."""

    _innermost: Progress | None = None

    def __init__(self, description: str) -> None:
        self.description = description
        self.fraction: float | None = None
        self._stream = sys.stderr  # kept, because a solver's output is redirected while it runs
        self.is_seen = self._stream is not None and self._stream.isatty()
        self._finished = threading.Event()
        self._thread: threading.Thread | None = None

    def __call__(self, fraction: float) -> None:
        self.fraction = fraction

    def __enter__(self) -> Progress:
        self._outer = Progress._innermost
        Progress._innermost = self
        if self._outer is None and self.is_seen:
            self._thread = threading.Thread(target=self._show, args=(time.monotonic(),), daemon=True)
            self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._finished.set()
        if self._thread:
            self._thread.join()
        Progress._innermost = self._outer

    def _show(self, began: float) -> None:
        if self._finished.wait(DELAY):
            return
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        console = Console(file=self._stream)
        with Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        ) as live:
            while not self._finished.wait(REFRESH):
                current = Progress._innermost or self
                if current.fraction is None:
                    bar = ProgressBar(total=None, width=BAR_WIDTH)
                    share = ""
                else:
                    bar = ProgressBar(total=1.0, completed=current.fraction, width=BAR_WIDTH)
                    share = f"{current.fraction:.0%}"
                row = Table.grid(padding=(0, 1))
                row.add_row(current.description, bar, share, f"{time.monotonic() - began:.0f} s")
                live.update(row, refresh=True)
