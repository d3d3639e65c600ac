"""What every reader needs: clear errors for bad files, and optional libraries."""

import importlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tunefield.errors import InputError


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into an InputError."""
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty (0 bytes). Copy or export it again.")
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None
    except Exception as error:  # parsers fail in every way there is on arbitrary bytes
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path} is truncated or damaged, or is not {kind} ({cause}). Copy or export it again."
        ) from error


def optional_library(name: str) -> Any:
    """Import a library of the io extra, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"This format needs {name}. Install it with: pip install 'tunefield[io]'"
        ) from None


def natural_order(name: object) -> list[tuple[int, str]]:
    """Return a sort key under which run2 comes before run10."""
    parts = re.split(r"([0-9]+)", str(name))
    return [(int(part), "") if k % 2 else (0, part) for k, part in enumerate(parts)]


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names, for a message."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
