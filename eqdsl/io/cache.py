"""The user's cache of parsed files, analysed models and compiled code.

An entry is found by a digest of what it was made from, and of eqdsl itself. It starts with a digest of its own
content, so a damaged entry is noticed and made again. Trouble with the cache is never an error: it costs only time.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from eqdsl.base.bundled import PACKAGE
from eqdsl.base.log import logger
from eqdsl.base.version import VERSION

OFF = "off"
ENTRY_SUFFIX = ".entry"
DIGEST_SIZE = hashlib.sha256().digest_size
# Beyond either limit, the entries that were not used for longest are deleted.
MAX_BYTES = 1_000_000_000
MAX_ENTRIES = 1000
SOURCE_SUFFIXES = (".py", ".lark", ".c", ".h")


def user_folder() -> Path | None:
    """Where this system keeps a user's caches; nothing for a user without a home."""
    named = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    if named:
        return Path(named, "eqdsl")
    try:
        return Path.home() / ".cache" / "eqdsl"
    except RuntimeError:
        return None


def cache_folder() -> Path | None:
    """Nothing if the cache is switched off."""
    named = os.environ.get("EQDSL_CACHE", "").strip()
    if named.lower() == OFF:
        return None
    if named:
        return Path(named).expanduser()
    return user_folder()


def digest(*parts: str | bytes) -> str:
    """A key for the cache. Each part's length goes in too, so that parts cannot run together."""
    hashed = hashlib.sha256()
    for part in parts:
        data = part.encode("utf-8", "surrogatepass") if isinstance(part, str) else part
        hashed.update(len(data).to_bytes(8))
        hashed.update(data)
    return hashed.hexdigest()


def load_bytes(kind: str, key: str) -> bytes | None:
    path = _entry_path(kind, key)
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                logger.info("cache: %s was not used, because another user could have written it", path)
                return None
            expected = file.read(DIGEST_SIZE)
            data = file.read()
    except OSError:
        return None
    if _checksum(path, data) != expected:
        logger.info("cache: %s is damaged, and is made again", path)
        return None
    with suppress(OSError):
        os.utime(path)  # marks it as recently used
    return data


def store_bytes(kind: str, key: str, data: bytes) -> None:
    """Other processes see the whole entry or none of it."""
    path = _entry_path(kind, key)
    if path is None:
        return
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=path.parent) as staging:
            written = Path(staging, path.name)
            written.write_bytes(_checksum(path, data) + data)
            written.chmod(0o600)
            os.replace(written, path)
        _prune(path.parent)
    except OSError as error:
        logger.info("cache: cannot write %s: %s", path, error)


def cached_bytes(kind: str, key: str, build: Callable[[], bytes]) -> bytes:
    """The entry, which is built and stored if it is missing."""
    data = load_bytes(kind, key)
    if data is None:
        data = build()
        store_bytes(kind, key, data)
    return data


def load(kind: str, key: str) -> Any:
    """The object that `store` kept, or None."""
    data = load_bytes(kind, key)
    if data is None:
        return None
    try:
        return pickle.loads(data)
    except Exception as error:  # an entry can need a library in a version that is no longer installed
        logger.info("cache: cannot read a stored %s: %r", kind, error)
        return None


def store(kind: str, key: str, value: Any) -> None:
    if cache_folder() is None:
        return
    try:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except RecursionError:
        logger.info("cache: this %s is nested too deeply to be stored", kind)
        return
    store_bytes(kind, key, data)


def _entry_path(kind: str, key: str) -> Path | None:
    folder = cache_folder()
    if folder is None:
        return None
    return folder / f"{kind}-{digest(_installation(), key)[:40]}{ENTRY_SUFFIX}"


def _checksum(path: Path, data: bytes) -> bytes:
    """It covers the name too, so that an entry is valid under its own key only."""
    return hashlib.sha256(path.name.encode() + data).digest()


def _is_private(status: os.stat_result) -> bool:
    """Entries hold code, so only those that nobody else can change are trusted."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _installation() -> str:
    """Changes with every version of eqdsl, and with every edit of a checkout."""
    parts = [VERSION, sys.version]
    for folder, subfolders, names in os.walk(PACKAGE):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        for name in sorted(names):
            if name.endswith(SOURCE_SUFFIXES):
                status = os.stat(os.path.join(folder, name))
                parts.append(f"{folder} {name} {status.st_size} {status.st_mtime_ns}")
    return digest(*parts)


def _prune(folder: Path) -> None:
    """Deletes only our own entries, since the user may have named a folder that holds other files."""
    entries = [(entry.stat(), entry) for entry in folder.glob(f"*-{'[0-9a-f]' * 40}{ENTRY_SUFFIX}")]
    newest_first = sorted(entries, key=lambda pair: -pair[0].st_mtime_ns)
    total = 0
    for count, (status, entry) in enumerate(newest_first, start=1):
        total += status.st_size
        if total > MAX_BYTES or count > MAX_ENTRIES:
            entry.unlink(missing_ok=True)
