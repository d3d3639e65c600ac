"""One neuron's firing rate over an arena with a wall, from a simulated session.

Here the "cells" of the map are the arena's bins. Each has one count, its spikes, and one exposure,
the time spent in it. The design is a single constant, so the map is the log rate. Bins that were
never visited have no exposure and are filled in. The graph has no edge through the wall.

    python examples/place_field.py [PICTURE.png]
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import tunefield as tf

SIDE = 40  # bins
WALL_COLUMN, WALL_END = 20, 28  # the wall runs left of this column, down to this row
AVOIDED = (30, 9)  # the animal stays 6 bins away from here
FRAME, MINUTES = 0.05, 12


@dataclass
class Session:
    """Each is (bins,), in the C order of the arena's image."""

    spikes: np.ndarray
    seconds: np.ndarray
    true_rate: np.ndarray


def crosses_wall(row, column, other_column):
    return (row < WALL_END) & ((column < WALL_COLUMN) != (other_column < WALL_COLUMN))


def record(rng) -> Session:
    """Simulate foraging, and a neuron with one field against the wall and one in the open."""
    rows, columns = np.mgrid[:SIDE, :SIDE] + 0.5
    walled = np.exp(-((rows - 12) ** 2 + (columns - 18) ** 2) / 40) * (columns < WALL_COLUMN)
    rate = 0.4 + 14 * walled + 7 * np.exp(-((rows - 31) ** 2 + (columns - 31) ** 2) / 24)

    seconds, place, heading = np.zeros((SIDE, SIDE)), np.array([35.0, 20.0]), 0.0
    for turn in rng.normal(0, 0.3, int(60 * MINUTES / FRAME)):
        heading += turn
        ahead = place + 0.3 * np.array([np.sin(heading), np.cos(heading)])
        is_avoided = ahead.min() < 0 or ahead.max() >= SIDE or np.hypot(*(ahead - AVOIDED)) < 6
        if is_avoided or crosses_wall(ahead[0], ahead[1], place[1]):
            heading = rng.uniform(0, 2 * np.pi)
        else:
            place = ahead
        seconds[int(place[0]), int(place[1])] += FRAME
    return Session(rng.poisson(rate * seconds).ravel(), seconds.ravel(), rate.ravel())


def fit_rate(session: Session, order: int, **options) -> tf.Fit:
    """Return the posterior of the log rate. Order 2 suits smooth fields, and takes longer."""
    edges = tf.graphs.lattice((SIDE, SIDE)).edges
    rows, columns = np.divmod(edges, SIDE)
    graph = tf.graphs.from_edges(edges[~crosses_wall(rows[:, 0], *columns.T)], SIDE * SIDE)
    return tf.fit(
        session.spikes[:, None],
        [[1.0]],
        graph,
        exposure=session.seconds[:, None],
        model=tf.Model(likelihood="poisson", order=order),
        rng=0,
        **options,
    )


def rate_maps(session: Session, fits: dict[str, tf.Fit]) -> dict[str, np.ndarray]:
    """Return estimates in Hz. The usual blur is given the width that suits the truth best."""

    def blurred(width):
        images = (each.reshape(SIDE, SIDE) * 1.0 for each in (session.spikes, session.seconds))
        spikes, seconds = (ndimage.gaussian_filter(image, width, truncate=20) for image in images)
        return (spikes / seconds).ravel()

    blurs = map(blurred, np.arange(0.5, 4, 0.1))
    return {
        "spikes / time": session.spikes / np.where(session.seconds > 0, session.seconds, np.nan),
        "best blur": min(blurs, key=lambda rate: np.square(rate - session.true_rate).sum()),
        **{name: fit.predict([[1.0]])[:, 0] for name, fit in fits.items()},
    }


def error(session: Session, rate: np.ndarray) -> float:
    """Return the root mean square error in Hz, over the bins where an estimate has a value."""
    return np.sqrt(np.nanmean((rate - session.true_rate) ** 2))


def draw(session: Session, maps: dict[str, np.ndarray], fit: tf.Fit, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.6, 4.8), layout="constrained")
    axes = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []}).ravel()
    for panel, (name, rate) in zip(
        axes, {"truth": session.true_rate, **maps}.items(), strict=False
    ):
        image = panel.imshow(rate.reshape(SIDE, SIDE), vmin=0, vmax=15)
        panel.set_title(name)
    figure.colorbar(image, ax=axes[2], label="rate (Hz)", shrink=0.9)
    figure.colorbar(axes[5].imshow(fit.sd.reshape(SIDE, SIDE), cmap="magma"), shrink=0.9)
    axes[5].set_title(f"order {fit.model.order}: sd of log rate")
    for panel in axes:
        panel.plot([WALL_COLUMN - 0.5] * 2, [-0.5, WALL_END - 0.5], color="tab:red", linewidth=1.5)
    figure.savefig(path, dpi=80)


def main() -> None:
    session = record(np.random.default_rng(0))
    print(f"{session.spikes.sum():,} spikes; {np.mean(session.seconds == 0):.0%} of bins unvisited")
    fits = {f"order {order}": fit_rate(session, order, draws=6000, chains=2) for order in (1, 2)}
    maps = rate_maps(session, fits)
    for name, rate in maps.items():
        line = f"{name:14} RMSE {error(session, rate):.2f} Hz"
        if name in fits:
            low, high = np.exp(fits[name].interval(0.95))[..., 0]
            is_covered = (low < session.true_rate) & (session.true_rate < high)
            line += f"; 95% intervals cover {is_covered.mean():.1%} of bins"
        print(line)
    if len(sys.argv) > 1:
        draw(session, maps, fits["order 2"], sys.argv[1])


if __name__ == "__main__":
    main()
