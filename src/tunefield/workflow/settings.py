"""Every setting of a fit, in one list that the flags, TOML files and manifests all follow."""

# ruff: noqa: RUF009 (the calls in the class make fields, not shared defaults)

import dataclasses
import difflib
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from tunefield.components.registry import choices
from tunefield.errors import InputError
from tunefield.model import Model
from tunefield.workflow import kinds
from tunefield.workflow.kinds import Choice, Several, number, path, text, truth, whole

Numbers = tuple[float, ...] | None
Names = tuple[str, ...] | None
_PAIR = Several(number, 2)
DESIGNS = (
    "orientation",
    "direction",
    "orientation-and-direction",
    "categories",
    "splines",
    "linear",
    "blocks",
    "phases",
    "periodic",
    "sweeps",
    "apertures",
)


def _setting(group: str, kind: Callable[[Any], Any], shown: Any, purpose: str) -> Any:
    """Return a field that is None until given. shown is what stands for its value in the help."""
    return dataclasses.field(
        default=None, metadata={"group": group, "kind": kind, "shown": shown, "help": purpose}
    )


def _words(*words: str) -> tuple[Choice, str]:
    return Choice(words), "|".join(words)


_reading, _trials, _design, _graph, _model, _run, _tests, _output = (
    partial(_setting, group)
    for group in ("reading", "trials", "design", "graph", "model", "sampling", "tests", "output")
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to read and how to fit it: one field per flag of `tunefield fit`, None if not given.

    Values may be text, as a command line or a table gives them. They are checked and converted.
    """

    # fmt: off
    input: Names = _reading(Several(path), "INPUT",
        "a file or folder of responses; a BIDS folder, fMRI runs, sweeps, or a movie's TIFF files")
    subject: str | None = _reading(text, "LABEL", "of a BIDS folder that has several")
    session: Names = _reading(Several(text), "LABEL", "likewise; several are joined")
    task: str | None = _reading(text, "LABEL", "likewise")
    space: str | None = _reading(text, "LABEL", "likewise, such as T1w, fsaverage5 or fsLR")
    surface: Names = _reading(Several(path), "FILE",
        "each hemisphere's mesh, for GIFTI or CIFTI (default: fMRIPrep's, or fsaverage5)")
    variable: str | None = _reading(text, "NAME",
        "the array, NWB series, OME image or column that holds the responses")
    axes: str | None = _reading(text, "AXES",
        "what an array's axes are, as in cells,repeats,stimuli or frames,y,x")
    positions: str | None = _reading(path, "FILE[:VARIABLE]",
        "where the cells are: a table with x and y, an array, or MATLAB regions")
    mask: str | None = _reading(path, "FILE[:VARIABLE]", "the pixels, voxels or vertices to fit")
    image_shape: tuple[int, ...] | None = _reading(Several(whole), "N",
        "the field's rows and columns, for footprints that do not state them")
    spacing: Numbers = _reading(Several(number), "SIZE",
        "a pixel's size, or one size per axis: (z) y x")
    frame_rate: float | None = _reading(number, "HZ", "frames a second, in place of the file's")
    signal: str | None = _reading(*_words("fluorescence", "spikes", "denoised", "dff"),
        "which of suite2p's or CaImAn's traces to read")
    neuropil: float | None = _reading(number, "WEIGHT",
        "how much neuropil to subtract (default: suite2p's own weight)")
    all_cells: bool | None = _reading(truth, None, "keep the ROIs that the pipeline rejected too")
    channel: int | None = _reading(whole, "N", "the channel, as the saving program numbers it")
    channels: int | None = _reading(whole, "N", "how many channels a plain TIFF interleaves")
    decimal: str | None = _reading(text, "MARK", "'.' or ',', where a table does not determine it")
    select: Names = _reading(Several(text), "TEXT",
        "read only the files whose names hold these parts, as in task-faces echo-2")
    run_frames: tuple[int, ...] | None = _reading(Several(whole), "N",
        "how many frames each run has, where the file does not say")
    sheet: str | None = _reading(text, "NAME", "the sheet of the input workbook")

    stimuli: Names = _trials(Several(path), "TABLE[:NAME]",
        "a table with a row per trial or stimulus, or one per run; also in NWB or MATLAB")
    onset: str | None = _trials(text, "HEADING", "the table's column of onsets")
    window: Numbers = _trials(_PAIR, ("START", "STOP"),
        "the response window from each onset (default: the trial's duration)")
    baseline: Numbers = _trials(_PAIR, ("START", "STOP"), "a window whose mean is subtracted")
    window_unit: str | None = _trials(*_words("s", "frames"), "for both windows (default: s)")
    onset_unit: str | None = _trials(*_words("s", "ms", "frames"),
        "where the onsets' heading does not say")
    first_frame: int | None = _trials(whole, "0|1",
        "the number that the table gives the first frame (default: 0)")
    first_stimulus: int | None = _trials(whole, "0|1",
        "the number that the table gives the first stimulus along an array's axis")
    change: str | None = _trials(*_words("difference", "fraction", "percent"),
        "how responses differ from the baseline, or without one, from the run's mean")
    sign: str | None = _trials(*_words("positive", "negative"),
        "negative if the signal falls with activity, as in intrinsic imaging")

    design: str | None = _design(Choice(DESIGNS), "KIND",
        f"{', '.join(DESIGNS)} (default: the file's own, or as the table's headings say)")
    column: Names = _design(Several(text), "HEADING",
        "the table's column of stimuli; for a linear design, one or more")
    unit: str | None = _design(*_words("deg", "rad"), "of angles, where the heading does not say")
    harmonics: int | None = _design(whole, "N", "of an angle; more give narrower curves")
    blank: str | None = _design(text, "VALUE", "what the column of stimuli holds on blank trials")
    categories: Names = _design(Several(text), "NAME", "the categories, in the order wanted")
    splines: int | None = _design(whole, "N", "how many B-splines (default: 6)")
    limits: Numbers = _design(_PAIR, ("LOW", "HIGH"), "the ends of a spline curve")
    period: float | None = _design(number, "PERIOD",
        "of a periodic stimulus or a sweep, in seconds; of a circular spline; or of a file's own "
        "cosine and sine, 180 for orientation")
    field: Numbers = _design(Several(number), "DEGREES",
        "the width (and height) of visual field that sweeps or apertures cover")
    conjugate: bool | None = _design(truth, None, "the sweeps' stored amplitudes are an FFT's")
    apertures: Names = _design(Several(path), "FILE[:VARIABLE]",
        "a movie of where the stimulus was: of every run, of all end to end, or one per run")
    aperture_axes: str | None = _design(text, "AXES",
        "of that movie, with -y if y runs upward (default: frames,y,x; for NIfTI x,-y,frames)")
    aperture_order: str | None = _design(path, "FILE[:VARIABLE]",
        "the number of the image on each frame, if the movie holds each image once")
    aperture_rate: float | None = _design(number, "HZ", "its frames a second (default: one a TR)")
    components: int | None = _design(whole, "N", "of the basis over the visual field")
    hrf: bool | None = _design(truth, None,
        "convolve blocks with a haemodynamic response (default: yes)")
    drift: int | None = _design(whole, "DEGREE", "of each run's polynomial drift (default: 2)")
    high_pass: float | None = _design(number, "HZ", "model drift by cosines below this frequency")
    derivative: bool | None = _design(truth, None, "allow for an early or late response to blocks")
    fir: int | None = _design(whole, "VOLUMES", "estimate the response at each lag, with no HRF")
    by: str | None = _design(text, "HEADING",
        "a second feature, such as spatial frequency, to cross with the first")
    by_scale: str | None = _design(*_words("categories", "linear", "log"),
        "of that feature; the last two give it a curve with a peak (default: categories)")
    nuisance: Names = _design(Several(text), "HEADING",
        "columns that each cell fits alone: running speed, or confounds: motion, 'cosine*'")
    confounds: Names = _design(Several(path), "TABLE", "one per run (default: fMRIPrep's)")
    censor: float | None = _design(number, "MM", "volumes whose framewise displacement is larger")
    conditions: Names = _design(Several(text), "HEADING",
        "other columns that tell stimuli apart, such as spatial frequency")
    groups: str | None = _design(text, "HEADING", "the column of repeats or runs")
    exposure: str | None = _design(text, "NUMBER|HEADING",
        "for counts: each trial's length, or a binomial's number of tries")

    neighbours: int | None = _graph(whole, "K", "of each scattered cell (default: 6)")
    radius: float | None = _graph(number, "DISTANCE", "the longest edge between neighbours")
    whiten: bool | None = _graph(truth, None, "give the positions unit covariance first")
    edges: str | None = _graph(path, "TABLE", "two columns of cell ids: the pairs to join")
    chain: bool | None = _graph(truth, None, "join each cell to the next in the file")
    fill: float | None = _graph(number, "PIXELS",
        "fill in a mask's gaps up to this width (default: vessels that cut a movie apart)")
    weighted: bool | None = _graph(truth, None,
        "weight the edges of voxels and surfaces by their length (default: yes)")

    model: str | None = _model(*_words("auto", "plain", "paper"),
        "auto chooses from the data; the flags below change plain, or paper")
    noise: str | None = _model(*_words("shared", "per-cell", "repeats", "measured"),
        "one noise level; or one per cell: sampled, sampled from repeats, or measured")
    calibrated: bool | None = _model(truth, None,
        "allow for bad values, noise that lingers or is shared, and overdispersed counts")
    private: bool | None = _model(truth, None, "let cells depart from the map")
    gain: float | None = _model(number, "SD", "of the logarithm of each cell's gain")
    gain_slope: float | None = _model(number, "POWER", "of a cell's noise sd, in its gain")
    metric: bool | None = _model(truth, None, "learn the scales of the coefficients")
    stationary: bool | None = _model(truth, None, "a Gaussian field with a learned spectrum")
    noise_area: float | None = _model(number, "CELLS", "that share a noisy cell's excess noise")
    smoothing: float | str | None = _model(kinds.smoothing, "NUMBER|em|sampled",
        "the weight of the prior; 0 gives least squares")
    edge: str | None = _model(*_words(*choices("edge")), "the prior on jumps between neighbours")
    edge_tail: float | None = _model(number, "A", "the exponent of Student edges")
    order: int | None = _model(whole, "1|2", "penalize first or second differences")
    normalization: str | None = _model(*_words("rank", "edges"), "of the prior")
    likelihood: str | None = _model(*_words(*choices("likelihood")), "of the responses")
    dispersion: float | None = _model(number, "PHI", "of a negative binomial (default: sampled)")
    baseline_prior: Numbers = _model(_PAIR, ("MEAN", "SD"), "of a cell's log rate or log odds")
    factors: int | None = _model(whole, "N", "noise sources that the cells share on each trial")
    autoregressive: bool | None = _model(truth, None, "noise is AR(1) within each run")
    noise_prior: Numbers = _model(_PAIR, ("SHAPE", "SCALE"), "of the noise variance")
    smoothing_prior: Numbers = _model(_PAIR, ("SHAPE", "RATE"), "of the squared smoothing")
    cell_noise_prior: Numbers = _model(_PAIR, ("SHAPE", "SCALE"),
        "of each cell's share of the noise variance")

    effort: str | None = _run(*_words("quick", "standard", "thorough"), "(default: standard)")
    draws: int | None = _run(whole, "N", "per chain, after warm-up")
    warmup: int | None = _run(whole, "N", "iterations to discard")
    chains: int | None = _run(whole, "N", "independent chains")
    solver: str | None = _run(*_words("auto", "cholesky", "sweep", "cg"), "how maps are drawn")
    threads: int | None = _run(whole, "N", "(default: all the cores); the result does not change")
    seed: int | None = _run(whole, "N", "(default: 0)")
    keep: Names = _run(Several(text), "ID", "the cells whose every draw is kept (default: one)")
    checkpoint: bool | None = _run(truth, None, "save progress, to resume from (default: yes)")
    checkpoint_seconds: float | None = _run(number, "SECONDS", "between checkpoints")

    rate: float | None = _tests(number, "Q", "the false discovery rate (default: 0.05)")
    contrast: Names = _tests(Several(text), "SUM",
        'find the cells where each is above 0, as in "face - house" or "animate = face + cat"')
    threshold: float | None = _tests(number, "SIZE", "what the contrasts must exceed, if not 0")
    before: str | None = _tests(path, "DIR",
        "the result of another condition on the same cells, to find those that changed")

    compare: bool | None = _output(truth, None,
        "measure the gain over least squares and blurring on held-out trials")
    mat: bool | None = _output(truth, None, "write fit.mat, for MATLAB")
    length_unit: str | None = _output(text, "UNIT",
        "of the positions or the spacing, such as um or mm, for scale bars and lengths")
    level: float | None = _output(number, "P", "of the intervals in cells.csv (default: 0.95)")
    report: bool | None = _output(truth, None, "write report.html (default: yes)")
    # fmt: on

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            try:
                object.__setattr__(self, name, KINDS[name](value))
            except InputError as error:
                raise InputError(f"`{name}` {error}.") from None

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any], folder: Path | None = None) -> "Settings":
        """Return the settings in a TOML file's table or a manifest's row. See `updated`."""
        return cls().updated(mapping, folder)

    def updated(self, mapping: Mapping[str, Any], folder: Path | None = None) -> "Settings":
        """Return these settings with others laid over them. None and "" change nothing.

        Names may have - or _, in any letter case. Relative paths are taken from folder.
        """
        changes = {
            known_name(name, SETTING_NAMES): value
            for name, value in mapping.items()
            if value is not None and not (isinstance(value, str) and not value)
        }
        return replace(
            self, **Settings(**changes).moved(partial(kinds.located, folder=folder)).given()
        )

    def given(self, group: str | None = None) -> dict[str, Any]:
        """Return the settings that are not None: all of them, or those of one group."""
        return {
            item.name: getattr(self, item.name)
            for item in fields(self)
            if getattr(self, item.name) is not None and group in (None, item.metadata["group"])
        }

    def moved(self, change: Callable[[str], str] = os.path.abspath) -> "Settings":
        """Return the settings with every file's name changed; by default, made absolute."""
        changes: dict[str, Any] = {
            name: change(value) if isinstance(value, str) else tuple(map(change, value))
            for name, value in self.given().items()
            if name in PATH_NAMES
        }
        return replace(self, **changes)

    def files(self) -> list[str]:
        """Return the names of the files to read."""
        named = [value for name, value in self.given().items() if name in PATH_NAMES]
        names = [name for value in named for name in ([value] if isinstance(value, str) else value)]
        is_result = self.before is not None and os.path.isdir(self.before)
        return [os.path.join(n, "fit.nc") if is_result and n == self.before else n for n in names]

    @property
    def are_counts(self) -> bool:
        """Whether the responses are counts, and so are summed over frames and never rescaled."""
        if self.likelihood is None:
            return self.exposure is not None
        return self.likelihood != "gaussian"

    @property
    def compares(self) -> bool:
        """Whether to measure the fit's gain on held-out trials."""
        return bool(self.compare)

    def chosen_model(self) -> Model | str:
        """Return the Model that the settings state, or "auto" if they state none."""
        changes = self.given("model")
        base = changes.pop("model", "plain" if changes else "auto")
        if base == "auto" and changes:
            raise InputError(
                f"`model` auto chooses the whole model, so it cannot go with `{min(changes)}`. "
                "Leave one of them out."
            )
        if base == "plain" and self.are_counts:
            changes.setdefault("likelihood", "poisson")
        if changes.get("smoothing") == "sampled":
            changes["smoothing"] = None
        return base if base == "auto" else (Model.paper if base == "paper" else Model)(**changes)


KINDS = {item.name: item.metadata["kind"] for item in fields(Settings)}
SETTING_NAMES = tuple(KINDS)
PATH_NAMES = tuple(name for name, kind in KINDS.items() if getattr(kind, "each", kind) is path)


def known_name(name: str, names: Collection[str]) -> str:
    """Return the one of names that is meant, or say which is nearest."""
    plain = "_".join(str(name).casefold().replace("-", " ").split())
    if plain in names:
        return plain
    nearest = difflib.get_close_matches(plain, names, 1)
    cure = f"Did you mean {nearest[0]!r}?" if nearest else "The command's --help lists them."
    raise InputError(f"There is no setting {name!r}. {cure}")
