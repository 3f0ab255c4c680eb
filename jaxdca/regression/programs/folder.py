"""A private folder of bounded size for entries that can always be made again. Whatever is wrong with it is ignored.

Loading an entry runs code, so only the user may be able to write there.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from pathlib import Path

MOST_BYTES = 200e6
_OFF = "", "0", "off", "false", "no", "none"
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_DRAFT = re.compile(r"jaxdca-\w+\.draft")
_ABANDONED = 3600  # After this many seconds nobody is still writing a draft.


def location() -> Path | None:
    """Return the folder, or `None` if the cache is off or the system cannot tell who may write to a file."""
    given = os.environ.get("JAXDCA_CACHE")
    if not hasattr(os, "getuid") or (given is not None and given.strip().lower() in _OFF):
        return None
    if given is not None:
        return Path(os.path.expanduser(given))
    base = os.environ.get("XDG_CACHE_HOME") or ("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    folder = Path(os.path.expanduser(base), "jaxdca")
    return folder if folder.is_absolute() else None


def _is_private(found: os.stat_result) -> bool:
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return the entry of a key of 64 hexadecimal digits, if it is there, private and whole."""
    with contextlib.suppress(OSError):
        folder = location()
        if folder is None or not _is_private(folder.stat()):
            return None
        path = folder / f"{key}.program"
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            found = os.fstat(file.fileno())
            if not (stat.S_ISREG(found.st_mode) and _is_private(found) and found.st_size <= MOST_BYTES):
                return None
            seal = file.read(32)
            content = file.read()
        if seal == _seal(key, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # It is now the last to be dropped.
            return content
    return None


def writable() -> Path | None:
    """Return the folder, which is made if need be."""
    with contextlib.suppress(OSError):
        folder = location()
        if folder is not None:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            return folder if _is_private(folder.stat()) and os.access(folder, os.W_OK) else None
    return None


def write(folder: Path, key: str, content: bytes) -> None:
    """Others see the whole entry or none of it."""
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(".draft", "jaxdca-", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(draft, folder / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
        _prune(folder)


def _prune(folder: Path) -> None:
    """Drop the entries that have gone unused for longest. Files that are not ours stay."""
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            if _ENTRY.fullmatch(path.name):
                entries.append((path.lstat().st_mtime, path.lstat().st_size, path))
            elif _DRAFT.fullmatch(path.name) and path.lstat().st_mtime < time.time() - _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total = total + size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
