"""Signals that fall with activity, as when active cortex darkens."""

from dataclasses import replace
from typing import Any

import numpy as np

from tunefield.io.recording import Recording, doubt, noted

_STANDARD_ERRORS, _MOST_CELLS, _LOOKED_AT = 4.0, 0.7, 5000


def with_sign(recording: Recording, sign: str) -> Recording:
    """Return the recording with responses that rise with activity."""
    if sign == "positive":
        return recording
    turned = replace(recording, source=-recording.responses)
    return noted(turned, "Responses were multiplied by -1, as the signal falls with activity.")


def question_sign(recording: Recording, blank: Any = False) -> Recording:
    """Warn if most cells fall below their blank trials, or without any, below 0."""
    responses = np.ma.masked_invalid(recording.responses[:: 1 + recording.shape[0] // _LOOKED_AT])
    blank = np.broadcast_to(blank, recording.shape[1])
    evoked, rest = responses[:, ~blank], responses[:, blank]
    if evoked.shape[1] < 4:
        return recording
    # Cells share their noise, so the error comes from the scatter over trials.
    variance = evoked.mean(axis=0).var(ddof=1) * sum(1 / n for n in (sum(blank), sum(~blank)) if n)
    means = evoked.mean(axis=1) - (rest.mean(axis=1) if blank.any() else 0)
    is_clear = means.mean() < -_STANDARD_ERRORS * np.ma.sqrt(variance)
    if not (is_clear and (means < 0).mean() > _MOST_CELLS):
        return recording
    if -means.mean() < 1e-5 * np.abs(evoked).mean():  # the rounding of centred responses
        return recording
    text = (
        f"The mean evoked response is negative, {means.mean():.3g}. If active cortex darkens, as "
        "in intrinsic imaging, set `sign` to negative, or each map shows the least preferred "
        "stimulus. If the cells are suppressed, set it to positive."
    )
    return noted(recording, doubt(text, "negative-response"))
