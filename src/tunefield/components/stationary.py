"""A stationary Gaussian field with a learned spectrum, beside a learned spectrum of the noise.

This is the Gaussian process of Macke et al. (2011). Its posterior is Gaussian, and needs no chain.
The noise is a stationary part plus, in cells that are noisier than most, an independent excess.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from tunefield._util.arrays import Floats, real_number
from tunefield._util.linalg import mixed
from tunefield.components.protocols import Component, Fields
from tunefield.components.standardized import Standardized
from tunefield.data.sufficient import Statistics
from tunefield.gmrf.factorization import one_thread
from tunefield.gmrf.spectra import Maps, Spectrum

_LEVELS = np.arange(-12, 40, 0.3)  # the log ratios of signal to typical noise that a band can have
# From band to band the level takes a heavy-tailed step: (mean, scale) if it falls, or is free.
_STEPS = (-0.2, 0.45), (0.0, 1.1)
_UNSEEN = 1e6  # the excess noise of a cell without data, in typical variances
_PRECISE = 4  # times the typical precision
_CAUTION = 0.75  # of the way, in logarithms, from the likeliest signal to the cautious one
_ROUNDS = 2
_TOLERANCE, _MOST_STEPS = 5e-3, 60
_LEARNING_VALUES = 2**16  # in the maps that the noise spectrum is learned from


class Stationary(Component):
    switch, fields = "stationary", ("noise_area",)

    @classmethod
    def check(cls, model: Fields) -> dict[str, Any]:
        return {"noise_area": real_number(model.noise_area, "noise_area", minimum=0, strict=True)}

    @classmethod
    def label(cls, model: Fields) -> str:
        return "stationary field" + (
            f" (noise area {model.noise_area:g})" if model.noise_area != 1 else ""
        )

    @classmethod
    def methods(cls, model: Fields) -> str:
        sentence = (
            "The map was a stationary Gaussian field in the eigenbasis of the graph's Laplacian, "
            "whose spectrum was learned by empirical Bayes."
        )
        if model.noise_area == 1:
            return sentence
        return f"{sentence} The excess noise of noisy cells counted {model.noise_area:g} times."


class StationaryField:
    """The posterior. Maps are (rows, cells), in the coordinates of `Standardized`.

    Attributes
    ----------
    mean
        (m, cells).
    signal, noise
        (m, nodes) and (nodes,) the spectra, of the map over its gains.
    feared
        (m, nodes) the signal that the variances allow for. Shared noise swamps the lowest bands,
        so there the mean takes the likeliest signal, and the variances lean to a cautious one.
    excess
        (cells,) the independent part of the noise, or None.
    """

    def __init__(
        self, model: Fields, statistics: Statistics, spectrum: Spectrum, maps: Maps | None
    ) -> None:
        """maps are samples of the noise with variance 1 in each cell, or None if it is white."""
        self.frame = frame = Standardized(statistics, model.gain_slope)
        self.spectrum, self._gains = spectrum, frame.gains
        has_data = frame.precision > 0
        variances = np.divide(
            1, frame.precision * frame.gains**2, where=has_data, out=0 * frame.gains
        )
        self._typical = typical = float(np.median(variances[has_data]))
        excess = np.where(has_data, model.noise_area * (variances - typical), _UNSEEN * typical)
        is_even = excess.max() < 0.05 * typical
        self.excess = None if is_even else np.maximum(excess, 1e-3 * typical)
        self._sd, self._is_white = np.sqrt(variances), maps is None

        values, rounds = frame.centre / frame.gains, 0 if is_even else _ROUNDS
        if maps is None and not is_even:
            maps = self.white(int(np.clip(_LEARNING_VALUES // len(excess), 2, 64)), 0)
        samples = (
            None if maps is None else maps[: max(_LEARNING_VALUES // len(excess), 8)] * self._sd
        )
        kept = np.sqrt(typical / (typical + np.maximum(excess, 0) / model.noise_area))
        level = np.average(values, axis=1, weights=kept**2)[:, None]
        values[:, ~has_data] = level
        self._learn(level + kept * (values - level), None if samples is None else samples * kept)
        for _ in range(rounds):  # each estimate of the excess shows the spectra more clearly
            assert samples is not None
            axes = np.arange(len(samples)) % len(values)
            self._learn(self._cleaned(values, slice(None)), self._cleaned(samples, axes))
        # The stationary noise is too large for a few precise cells, so each gets one more update.
        variance = np.mean(self.signal * self.noise / (self.signal + self.noise), axis=0)
        variance = np.average(variance, weights=spectrum.density + 1e-300)
        extra = variance * np.maximum(frame.precision * frame.gains**2 - _PRECISE / typical, 0)
        self._trust = (extra / (1 + extra)).astype(np.float32) if extra.any() else None
        self.mean = self.smooth(frame.centre, slice(None))

    def smooth(self, maps: Maps, axes: Any) -> Maps:
        """Return the posterior mean, were the data maps. axes picks the coefficient of each."""
        gains = self._gains.astype(maps.dtype)
        shrinkage = self.signal[axes] / (self.signal[axes] + self.noise)
        smoothed = gains * self.spectrum.filter(shrinkage, self._cleaned(maps / gains, axes))
        return smoothed if self._trust is None else smoothed + self._trust * (maps - smoothed)

    def freedom(self) -> float | None:
        """Return the trace of the smoother per cell, where that is the same in all cells."""
        if self.excess is not None or self._trust is not None or not self._is_white:
            return None
        shrinkage = self.signal / (self.signal + self.noise)
        return float(np.einsum("jn,n->", shrinkage, self.spectrum.density)) / len(self._gains)

    def missed(self, count: int, axis: int, seed: Any) -> Maps:
        """Return draws of the part of the true map that the mean leaves out."""
        signal, white = self.signal[axis], self.white(count, seed)
        total, sd = signal + self.noise, np.sqrt(self.feared[axis])
        missed = self.spectrum.filter(sd * self.noise / total, white)
        if self.excess is not None:
            right = self.spectrum.filter(sd / total, white)
            missed += self.spectrum.filter(signal / total, self._solve(right, axis))
        missed *= 1 if self._trust is None else 1 - self._trust
        return missed * self._gains.astype(np.float32)

    def white(self, count: int, seed: Any) -> Maps:
        """Return maps of independent noise with variance 1."""
        return np.random.default_rng(seed).standard_normal((count, len(self._gains)), np.float32)

    def _cleaned(self, maps: Maps, axes: Any) -> Maps:
        """Return the maps less the posterior mean of their excess noise."""
        if self.excess is None:
            return maps
        right = self.spectrum.filter(1 / (self.signal[axes] + self.noise), maps)
        return maps - self._solve(right, axes)

    def _solve(self, right: Maps, axes: Any) -> Maps:
        """Return (X⁻¹ + (S + N)⁻¹)⁻¹·right, where X is the excess."""
        assert self.excess is not None
        precision = np.atleast_2d(1 / (self.signal[axes] + self.noise))
        # A floor keeps a polynomial that stands for this filter positive.
        precision = np.maximum(precision, 1e-4 * precision.max(axis=1, keepdims=True))
        precision = np.broadcast_to(precision, (len(right), precision.shape[1]))
        own, out = (1 / self.excess).astype(right.dtype), np.empty_like(right)
        step = self.spectrum.batch * self.spectrum.threads
        for part in (slice(start, start + step) for start in range(0, len(right), step)):
            gains = precision[part]
            apply = partial(self._system, own, gains)
            diagonal = own + mixed(gains, self.spectrum.density[:, None]) / len(own)
            out[part] = _conjugate_gradients(apply, right[part], diagonal.astype(right.dtype))
        return out

    def _system(self, own: Maps, gains: Floats, maps: Maps) -> Maps:
        return own * maps + self.spectrum.filter(gains, maps)

    def _learn(self, values: Maps, samples: Maps | None) -> None:
        spectrum = self.spectrum
        counts = spectrum.counts + 1e-9
        noise, effective = np.full(len(counts), self._typical), counts
        if samples is not None:
            power = spectrum.power(samples)
            mean = power.mean(axis=0)
            noise = (mean + 0.05 * mean.sum() / counts.sum()) / (counts + 0.05)
            if not self._is_white and len(power) > 3:  # a band that a few patterns fill says less
                effective = np.minimum(counts, 2 * mean**2 / (power.var(axis=0, ddof=1) + 1e-300))
        evidence = spectrum.power(values) / counts, effective, noise
        self.noise = np.exp(spectrum.at_nodes(np.log(noise)))
        self.signal = self.feared = self.noise * np.exp(
            spectrum.at_nodes(learn_shrinkage(*evidence))
        )
        if not self._is_white:
            self.signal = self.noise * np.exp(spectrum.at_nodes(learn_shrinkage(*evidence, 0)))
            self.feared = self.signal * np.maximum(self.feared / self.signal, 1) ** _CAUTION


@one_thread()
def learn_shrinkage(power: Floats, counts: Floats, noise: Floats, cautious: int = 2) -> Floats:
    """Return (m, bands) the logit of the posterior mean of signal / (signal + noise).

    power is (m, bands), per eigenvector. The log signal is a random walk over the bands, so the
    forward-backward algorithm gives its posterior. Successive axes share one if evidence allows.

    The lowest bands hold too few values to show that a map is absent, so a prior that allowed ever
    smaller ones would be sure of zero. In that many cautious bands it falls with the signal
    (Gelman, 2006).
    """
    found, start = np.empty(power.shape), 0
    posterior = partial(_band_posterior, noise=noise, cautious=cautious)
    alone = [posterior(row, counts) for row in power]
    best, evidence = alone[0]
    for axis in range(1, len(power) + 1):
        if axis < len(power):
            rows = power[start : axis + 1]
            joined, together = posterior(rows.mean(axis=0), len(rows) * counts)
            if together > evidence + alone[axis][1]:
                best, evidence = joined, together
                continue
        found[start:axis], start = best, axis
        best, evidence = alone[min(axis, len(power) - 1)]
    return found


def _band_posterior(
    power: Floats, counts: Floats, noise: Floats, cautious: int
) -> tuple[Floats, float]:
    """Return the (bands,) logits, and the log marginal likelihood in Whittle's form."""
    signal = np.exp(_LEVELS + np.average(np.log(noise), weights=counts))
    count = np.searchsorted(signal, 1e3 * np.maximum(power, noise).max())  # the rest are ruled out
    signal, transitions = signal[:count], _TRANSITIONS[..., :count, :count].copy()
    totals = signal + noise[:, None]
    logs = -counts[:, None] / 2 * (np.log(totals) + power[:, None] / totals)
    logs[:cautious] += np.log(signal / totals[:cautious])
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    forward, evidences = np.empty((len(power), len(_STEPS), len(signal))), np.zeros(len(_STEPS))
    belief = 1 / (1 + (np.log(signal / noise[0]) - 1) ** 2 / 48) ** 2
    belief = np.tile(belief / belief.sum(), (len(_STEPS), 1))
    for band, likelihood in enumerate(likelihoods):
        belief = belief * likelihood
        evidences += np.log(belief.sum(axis=1))
        forward[band] = belief / belief.sum(axis=1, keepdims=True)
        belief = (forward[band][:, None] @ transitions[min(band, 1)])[:, 0]
    backward = np.ones_like(belief)
    for band in reversed(range(len(power))):
        forward[band] *= backward
        backward = (transitions[min(band - 1, 1)] @ (backward * likelihoods[band])[..., None])[
            ..., 0
        ]
        backward /= backward.sum(axis=1, keepdims=True)
    forward /= forward.sum(axis=2, keepdims=True)
    posterior = np.einsum("s,bsa->ba", special.softmax(evidences), forward) / totals
    logits = np.log(np.einsum("ba,a->b", posterior, signal) / (posterior.sum(axis=1) * noise))
    return logits, float(special.logsumexp(evidences) + logs.max(axis=1).sum())


def _transition(mean: float, scale: float) -> Floats:
    density = (1 + ((_LEVELS - _LEVELS[:, None] - mean) / scale) ** 2 / 3) ** -2
    return density / density.sum(axis=1, keepdims=True)


# The mean over cells says little about the next band.
_TRANSITIONS = np.array([[_transition(-1, 3)] * len(_STEPS), [_transition(*s) for s in _STEPS]])


def _conjugate_gradients(apply: Callable[[Maps], Maps], right: Maps, diagonal: Maps) -> Maps:
    """Solve for each row. A row that is done stays so, whichever others share its batch."""

    def dots(one: Maps, other: Maps) -> Maps:
        return np.einsum("kc,kc->k", one, other, dtype=np.float64)[:, None]

    solution, residual, direction = np.zeros_like(right), right.copy(), right / diagonal
    error = first = dots(residual, direction)
    for _ in range(_MOST_STEPS):
        if not (is_open := error > _TOLERANCE**2 * first).any():
            break
        product = apply(direction)
        length = (is_open * error / np.maximum(dots(direction, product), 1e-300)).astype(
            right.dtype
        )
        solution += length * direction
        residual -= length * product
        descent = residual / diagonal
        before, error = error, dots(residual, descent)
        direction = descent + (is_open * error / (before + 1e-300)).astype(right.dtype) * direction
    return solution
