"""Keeps analysed models between runs.

The key is what the user asked for. The entry lists every file that was read and every search for a class that
was made, and is used only if all of them still give the same answer. CasADi's functions are not kept, because
loading them takes longer than building them.
"""

from __future__ import annotations

import os
import pickle
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from eqdsl.base.diagnostics import Diagnostic
from eqdsl.base.log import logger
from eqdsl.compiler.source import ModelSource
from eqdsl.io import cache
from eqdsl.io.snapshot import Question, Snapshot

if TYPE_CHECKING:
    from eqdsl.structure.parameters import Parameters
    from eqdsl.structure.system import System

KIND = "model"
ENVIRONMENT = ("MODELICAPATH", "EQDSL_ENCODING", "EQDSL_MAX_")  # the variables that compiling reads, by their start


@dataclass(frozen=True)
class StoredModel:
    parameters: Parameters  # and with them the flat model
    system: System  # for the model's own parameter values
    flatten_warnings: list[Diagnostic]
    analysis_warnings: list[Diagnostic]


def load_model(source: ModelSource, snapshot: Snapshot) -> StoredModel | None:
    """Nothing unless there is an entry that is up to date. The snapshot gains the files that were checked."""
    key = _key(source)
    entry = cache.load(KIND, key) if key else None
    if entry is None:
        return None
    fingerprints: dict[Question, str] = entry[0]
    if not snapshot.agrees_with(fingerprints):
        logger.info("cache: a file has changed, so the model is compiled again")
        snapshot.answers.clear()
        return None
    logger.info("cache: using the stored model")
    return entry[1]


def store_model(source: ModelSource, snapshot: Snapshot, model: StoredModel) -> None:
    key = _key(source)
    if key:
        cache.store(KIND, key, (snapshot.fingerprints(), model))


def _key(source: ModelSource) -> str | None:
    """Nothing if the cache is off, or if a parameter's value is of a type that cannot be stored."""
    if cache.cache_folder() is None:
        return None
    try:
        request = pickle.dumps(source)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    environment = sorted(f"{name}={value}" for name, value in os.environ.items() if name.startswith(ENVIRONMENT))
    return cache.digest(request, np.__version__, *environment)
