"""Tell whether the files that a result was made from have changed."""

import hashlib
import os
from pathlib import Path
from typing import Any

from tunefield.io.reader import files_behind
from tunefield.io.studies import ENTITIES
from tunefield.workflow import Settings

# For each file or folder that the settings name: a record of each file behind it, or None if gone.
Digests = list[list[dict[str, Any]] | None]
_LARGE = 64 * 2**20  # bytes; such a file is read again only if its size or times have changed
_BLOCK, _MOST_BLOCKS = 2**20, 64


def take_digests(settings: Settings, earlier: list[Any]) -> Digests:
    """Return the digest of every file that a fit may read. earlier ones spare reading again."""
    known = {
        tuple(file["stamp"]): file["sha256"]
        for files in earlier
        if isinstance(files, list)
        for file in files
        if "stamp" in file
    }
    return [
        [_digest(file, known) for file in files] if files else None for files in _behind(settings)
    ]


def have_changed(then: Digests, now: Digests) -> bool:
    """Return whether any contents differ. What is gone has not changed, and files may move."""
    return any(
        new is not None and [file["sha256"] for file in new] != [f["sha256"] for f in old or ()]
        for old, new in zip(then, now, strict=True)
    )


def have_changed_since_format_1(then: list[str | None], settings: Settings, record: Path) -> bool:
    """Return the same for a record that has one sampled digest for each named file or folder.

    It knows nothing of the files beside them, so those count as changed if they are newer than it.
    """
    for name, old, files in zip(settings.files(), then, _behind(settings), strict=True):
        path = Path(name if os.path.exists(name) else name.rpartition(":")[0] or name)
        if path.exists() and _sampled_digest(path, record.parents[1]) != old:
            return True
        beside = [file for file in files if not file.is_relative_to(path)]
        if any(file.stat().st_mtime > record.stat().st_mtime for file in beside):
            return True
    return False


def _behind(settings: Settings) -> list[list[Path]]:
    inputs, wanted = settings.input or (), {name: getattr(settings, name) for name in ENTITIES}
    return [
        files_behind(name, settings.select or (), wanted, alone=name not in inputs)
        for name in settings.files()
    ]


def _digest(file: Path, known: dict[tuple[int, ...], str]) -> dict[str, Any]:
    status = file.stat()
    stamp = status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
    record: dict[str, Any] = {"name": file.name}
    if status.st_size > _LARGE:
        record["stamp"] = list(stamp)
        if stamp in known:
            return record | {"sha256": known[stamp]}
    with file.open("rb") as contents:
        return record | {"sha256": hashlib.file_digest(contents, "sha256").hexdigest()}


def _sampled_digest(path: Path, out: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("[!.]*")) if path.is_dir() else [path]:
        is_result = file != path and out in file.parents and out not in path.parents
        if is_result or not file.is_file() or not os.access(file, os.R_OK):
            continue
        size = file.stat().st_size
        digest.update(b"%d " % size)
        with file.open("rb") as contents:
            for start in range(0, size, max(_BLOCK, size // _MOST_BLOCKS)):
                contents.seek(start)
                digest.update(contents.read(_BLOCK))
    return digest.hexdigest()
