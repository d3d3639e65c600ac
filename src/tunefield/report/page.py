"""Assemble and write the page."""

import base64
import hashlib
import json
import os
import re
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from tunefield._util.files import replacing
from tunefield._version import __version__
from tunefield.errors import InputError
from tunefield.inference.answers import Answers, answer
from tunefield.posterior.fit import Fit
from tunefield.report import answers as tests
from tunefield.report import sections
from tunefield.report.methods import methods
from tunefield.report.payload import LEVEL, payload
from tunefield.tuning.estimates import check_fit
from tunefield.tuning.table import Findings, findings

_SCRIPTS = ("data.js", "maps.js", "cell.js", "main.js")


def write_report(fit: Fit, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write one HTML file about a fit, which needs no network, and return its path.

    It shows the maps beside least squares, any cell's curve and numbers, the tests of
    `tf.inference`, the diagnostics, and a methods paragraph.
    From `fit.metadata` it takes "cell_ids", "input", "settings" and "choice".

    Parameters
    ----------
    fit
        A fit.
    path
        The file to write.
    overwrite
        Whether to replace a file that is there.
    """
    check_fit(fit)
    path = Path(path)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} must be a file's name in a folder that exists.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    page = render(fit)
    with replacing(path) as file:
        file.write(page)
    return path


def render(fit: Fit, summaries: Findings | None = None, answers: Answers | None = None) -> bytes:
    """Return the page. summaries and answers, if given, are the fit's at 95%."""
    answers = answers or answer(fit, LEVEL)
    summaries = summaries or findings(fit, LEVEL)
    description, columns = payload(fit, summaries, answers)
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    badge, verdict = sections.verdict(fit)
    page = Template(_asset("page.html")).substitute(
        title=escape(_title(fit.metadata.get("input"))),
        version=__version__,
        style=_asset("page.css"),
        badge=badge,
        verdict=verdict,
        summary=sections.summary(fit, summaries, tests.facts(answers)),
        answers=tests.section(answers),
        evidence=sections.evidence(fit),
        diagnostics=sections.diagnostics(fit),
        methods=escape(methods(fit) + tests.methods(answers)),
        notes=sections.notes(fit),
        settings=sections.settings(fit),
        # With no "<" in it, no name can end the element that holds it.
        description=json.dumps(description, allow_nan=False).replace("<", "\\u003c"),
        columns=columns,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode(errors="replace")


def _asset(name: str) -> str:
    return (Path(__file__).parent / "assets" / name).read_text(encoding="utf-8")


def _title(source: Any) -> str:
    """Return the input's file name, from a path, a list of paths or a record that has one."""
    if isinstance(source, dict):
        source = source.get("path") or source.get("paths") or source.get("name")
    names = [source] if isinstance(source, str) else source
    if not isinstance(names, list | tuple) or not names:
        return "Tuning maps"
    name = re.split(r"[/\\]", str(names[0]).rstrip("/\\"))[-1]
    return f"Tuning maps of {name}" + (f" and {len(names) - 1} more" if len(names) > 1 else "")
