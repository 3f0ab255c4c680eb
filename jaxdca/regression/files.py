"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_destination(path: Path, others: list[Path | None]) -> None:
    """Refuse, before the work is done, a place that cannot or must not be written."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise ValueError(f"will not write {path}: the command already uses that file")


def _descriptor(path: Path) -> int | None:
    """Return the number of the open file that `path` stands for, as /dev/stdout and /dev/fd/3 do."""
    link = path
    for _ in range(40):  # This is the system's own limit on a chain of links.
        if link.name.isdigit() and link.parent.name == "fd" and link.parent.resolve() == Path("/dev/fd").resolve():
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / os.readlink(link)
    for number in 1, 2:  # It may be the file that the shell has opened for us, under its own name.
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(number)):
                return number
    return None


def _sync(file: BinaryIO) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # Those say that the drive cannot do it.
            raise


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete. A stream or device is written to as it is."""
    number = _descriptor(path)
    if number is not None or (path.exists() and not (path.is_file() or path.is_dir())):
        with open(path if number is None else os.dup(number), "wb") as file:
            yield file
        return
    check_destination(path, [])
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    try:
        # The draft is never open to more people than the file that it replaces.
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666 if mode is None else mode | 0o600))
    except OSError as error:
        raise OSError(error.errno, f"cannot write in its folder ({error.strerror})", str(path)) from error
    try:
        with open(draft, "wb") as file:
            yield file
        with open(draft, "ab") as file:  # A crash of the machine must not leave the new name on an empty file.
            _sync(file)
        if mode is not None:
            with contextlib.suppress(OSError):  # Some mounted drives have no modes.
                os.chmod(draft, mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
