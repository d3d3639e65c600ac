"""The page's parts that need no script. Every piece of text goes through `escape`."""

import json
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.text import counted, with_interval
from tunefield.comparison.wording import without_verdict
from tunefield.model import members
from tunefield.plot.colours import angle_unit
from tunefield.posterior.fit import Fit
from tunefield.report.methods import uncertainty
from tunefield.tuning import circular
from tunefield.tuning.table import Findings, cell_noise

_QUANTITIES = {"noise_sd": "Noise σ", "smoothing": "Smoothing λ", "coefficients": "Coefficients"}


def verdict(fit: Fit) -> tuple[str, str]:
    """Return a class for the badge, and its few words."""
    if fit.stopped_early:
        return "warn", "Stopped early"
    if fit.settings.get("effort") == "quick" and not fit.diagnostics.warnings:
        return "good", "Quick fit: approximate intervals"
    if not fit.diagnostics.converged:
        return "warn", "Not converged"
    if warnings := fit.diagnostics.warnings:
        return "warn", f"Converged, with {counted(len(warnings), 'warning')}"
    return "good", "Converged"


def summary(fit: Fit, summaries: Findings, tests: list[tuple[str, str]]) -> str:
    """Return the headline figures, starting with those of the tests."""
    facts = [*tests] or [("Cells", f"{len(fit.mean):,}")]
    if fit.design is not None and fit.design.nuisance is not None:
        facts.append(("Observations each", f"{len(fit.design):,}"))
    else:
        facts.append(("Coefficients each", str(fit.mean.shape[1])))
    if (noise := cell_noise(fit)) is not None:
        facts.append(
            ("Median noise sd" if np.ptp(noise) else "Noise sd", f"{np.median(noise):.3g}")
        )
    if fit.model.noise != "measured":  # a stack has several, and a stationary field none
        facts.append(("Smoothing λ", f"{np.median(fit.trace['smoothing']):.3g}"))
    facts.append(("Uncertainty", fit.uncertainty.capitalize()))
    if fit.spatial_share is not None:
        facts.append(("Variance shared with neighbours", f"{fit.spatial_share:.0%}"))
    for pair in circular.design_pairs(fit):
        arc = summaries.estimates[f"preferred_{pair.subject}"]
        known = np.mean(arc.width < pair.period / 3)
        reach = f"{pair.period / 6:.3g}{angle_unit(pair.period)}"
        facts.append(
            (
                f"{pair.subject.capitalize()} known to ±{reach}",
                f"{np.floor(100 * known):.0f}% of cells",
            )
        )
    facts += [(name, with_interval(*figure)) for name, figure in summaries.layout.items()]
    if summaries.field_sign is not None:
        facts.append(("Patches of one field sign", str(summaries.field_sign.patches.max())))
    return "".join(f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in facts)


def evidence(fit: Fit) -> str:
    """Return the section on what the fit gained, or nothing if no comparison was made."""
    choice = fit.metadata.get("choice") or {}
    statements = [str(text) for text in choice.get("statements") or []]
    statements = statements if fit._evidence is None else without_verdict(statements)
    rows = [
        (str(row["method"]), float(row["error"]))
        for row in choice.get("table") or []
        if row.get("error") is not None and np.isfinite(row["error"])
    ]
    if not statements and not rows:
        return ""
    table = ""
    if rows:
        rows.sort(key=lambda row: row[1])
        best, span = rows[0][1], (rows[-1][1] - rows[0][1]) or 1
        cells = [
            f'<tr><th>{escape(method)}</th><td>{error:#.6g}</td><td class="bar">'
            f'<i style="width:{100 * (error - best) / span:.1f}%"></i></td></tr>'
            for method, error in rows
        ]
        table = _table(["Method", "Error", "Excess over the best"], cells)
    statements.sort(key=lambda text: text in choice.get("reasons", ()))  # the answer comes first
    words = _list(statements, "statements")
    return (
        '<section id="evidence" class="card"><h2>Did sharing between neighbours help?</h2>'
        f'<div class="halves"><div>{words}</div>{table}</div></section>'
    )


def diagnostics(fit: Fit) -> str:
    """Return the sampler's health in words, numbers and traces."""
    checks = fit.diagnostics
    chains, draws = fit.trace["noise_sd"].shape
    if checks.converged and not fit.stopped_early:
        agreement = "The chains agree" if chains > 1 else "The two halves of the chain agree"
        words = f"{agreement}, so more draws would change the maps little."
        if all(member.stationary for _, member in members(fit.model)):
            words = "The posterior is Gaussian, and needed no chain."
    elif fit.settings.get("effort") == "quick":
        words = "This was a quick run, so the intervals are approximate."
    else:
        words = "Do not rely on these intervals yet. Run again with more draws."
    rows = [
        f"<tr><th>{escape(_quantity(name))}</th><td>{_figure(rhat, '.3f')}</td>"
        f"<td>{_figure(checks.ess.get(name), ',.0f')}</td></tr>"
        for name, rhat in checks.rhat.items()
    ]
    traces = [
        _trace(escape(_quantity(name)), draws)
        for name, draws in fit.trace.items()
        if draws.ndim == 2 and np.ptp(draws, axis=1).any()
    ]
    if fit.trace["coefficients"].size:
        traces.append(_trace("One coefficient", fit.trace["coefficients"][:, :, 0, 0]))
    return (
        f"<div><p>{words}</p><p>{escape(uncertainty(fit))}</p>"
        f"{_list(checks.warnings, 'warnings')}"
        f"{_table(['Worst of', 'R-hat', 'Effective draws'], rows)}"
        '<p class="note">R-hat near 1 means that the chains found the same answer. Effective '
        f"draws are how many independent ones the {counted(chains * draws, 'draw')} are worth. "
        "Neither says whether the model suits the data.</p></div>"
        f"<div>{''.join(traces)}</div>"
    )


def notes(fit: Fit) -> str:
    """Return what the reader said about the input's files, if anything."""
    source = fit.metadata.get("input")
    items = _list(source.get("notes", ()) if isinstance(source, dict) else (), "note")
    return (
        items and f'<details id="notes"><summary>How the files were read</summary>{items}</details>'
    )


def settings(fit: Fit) -> str:
    """Return a table of everything that the fit recorded about how it was run."""
    source = fit.metadata.get("input")
    if isinstance(source, dict):  # these two are shown in their own places
        source = {key: value for key, value in source.items() if key not in ("notes", "methods")}
    record = {
        "input": source,
        "settings": fit.metadata.get("settings"),
        "model": repr(fit.model),
        "solver": fit.solver,
        "sampler": fit.settings,
    }
    rows = [
        f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>"
        for name, text in _flattened(record, "")
    ]
    return f"<table>{''.join(rows)}</table>"


def _flattened(record: dict[str, Any], prefix: str) -> Iterable[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name} › ")
        elif value is not None:
            text = (
                value
                if isinstance(value, str)
                else json.dumps(value, default=str, ensure_ascii=False)
            )
            yield f"{prefix}{name}", text if len(text) <= 2000 else text[:2000] + " …"


def _quantity(name: str) -> str:
    return _QUANTITIES.get(name, name.replace("_", " ").capitalize())


def _figure(value: float | None, style: str) -> str:
    return "–" if value is None or np.isnan(value) else format(value, style)


def _list(sentences: Iterable[Any], name: str) -> str:
    items = "".join(f"<li>{escape(str(sentence))}</li>" for sentence in sentences)
    return f'<ul class="{name}">{items}</ul>' if items else ""


def _table(headings: list[str], rows: list[str]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"


def _trace(label: str, chains: Floats) -> str:
    shown = chains[:, :: max(1, chains.shape[1] // 400)]
    low, high = shown.min(), shown.max()
    heights = 58 - 56 * (shown - low) / ((high - low) or 1)
    across = np.linspace(0, 500, shown.shape[1])
    lines = "".join(
        f'<polyline class="chain{k % 4}" points="'
        + " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, chain, strict=True))
        + '"/>'
        for k, chain in enumerate(heights)
    )
    return (
        f'<figure class="trace"><figcaption>{label} <span>{low:.4g} to {high:.4g}</span>'
        f'</figcaption><svg viewBox="0 0 500 60" preserveAspectRatio="none" role="img" '
        f'aria-label="Trace of {label}">{lines}</svg></figure>'
    )
