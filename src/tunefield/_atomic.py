"""Replace a file so that a crash or a full disk leaves the old one whole."""

import errno
import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from tunefield.errors import InputError

StrPath = str | os.PathLike[str]


def check_destination(path: Any, name: str) -> Path:
    """Return the path of a file that could be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be a file's name, not {path!r}.")
    file = Path(path)
    if file.exists() and not file.is_file():
        raise InputError(f"{name} must be a file's name, but {file} is a folder or a device.")
    if not file.parent.is_dir():
        raise InputError(f"The folder of {file} does not exist. Make it, or choose another {name}.")
    return file


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of path once it is complete and on the disk."""
    target = path.resolve()  # through a link, not over it
    partial = target.with_name(f"{_prefix(target)}{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space" if full else "Check the folder"
        kept = " The earlier file is unchanged." if target.exists() else ""
        message = f"{path} could not be written: {error.strerror or error}.{kept}"
        raise OSError(error.errno, f"{message} {cure}, or choose another place.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_partials(path: Path) -> None:
    """Delete what killed writers of path left behind."""
    target = path.resolve()
    for partial in target.parent.glob(f"{glob.escape(_prefix(target))}{'?' * 8}.partial"):
        with suppress(OSError):
            partial.unlink()


def _prefix(path: Path) -> str:
    return f".{path.name}."
