"""The log that `--verbose` shows: each stage's time, the solver chosen, and every retry."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("eqdsl")


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Logs how long the enclosed work took, also if it failed."""
    start = time.perf_counter()
    try:
        yield
    finally:
        logger.info("%s: %.3f s", name, time.perf_counter() - start)
