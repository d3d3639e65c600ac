"""What the releases promised: the calls that made the stored files, and the public surface."""

import contextlib
import dataclasses
import inspect
import io
import pkgutil
import re
from importlib import import_module

import numpy as np

import tunefield as tf
from tunefield.cli import main

GRAPH = tf.graphs.lattice((2, 3))
DESIGN = tf.designs.orientation(np.tile([0, 30, 70, 120], 2), unit="deg", groups=[0] * 4 + [1] * 4)
COUNTS = np.random.default_rng(0).integers(9, size=(6, 8))
MODELS = {
    "plain": tf.Model(),
    "per-cell": tf.Model(noise="per-cell", edge="student", smoothing="em"),
    "repeats": tf.Model(noise="repeats", order=2),
    "correlated": tf.Model(factors=1, autoregressive=True),
    "counts": tf.Model(likelihood="negative-binomial"),
}
STACK = tf.Model(
    private=True,
    gain=0.5,
    metric=True,
    calibrated=True,
    stack=((0.3, tf.Model(stationary=True)), (0.2, tf.Model(metric=True, edge="student"))),
)


def stacked_fit():
    return tf.fit(COUNTS, DESIGN, GRAPH, model=STACK, draws=10, warmup=5, chains=1, rng=0)


def samplers():
    """Yield samplers in each state that a pickle can hold."""
    for name, model in MODELS.items():
        for cells in ("none", None, [1, 4]) if name in ("plain", "per-cell") else ([1, 4],):
            sampler = tf.Sampler(COUNTS, DESIGN, GRAPH, model=model, warmup=9, rng=0, threads=1)
            for _ in range(5):
                sampler.step()
            if cells != "none":
                observe(sampler, cells)
            sampler.step()
            yield sampler


def observe(sampler, cells):
    responses = COUNTS[cells or slice(None), 2]
    sampler.observe(responses, DESIGN.matrix[0], cells, conditions=DESIGN.conditions[0])


def continuation(sampler):
    """Return the draws that follow, around one more trial."""
    first = sampler.step().coefficients
    observe(sampler, [0, 1])
    return np.array([first, sampler.step().coefficients])


def surface():
    """Return each public name, parameter and flag, as one line."""
    modules = [tf] + [
        import_module(f"tunefield.{found.name}")
        for found in pkgutil.iter_modules(tf.__path__)
        if not found.name.startswith("_")
    ]
    lines = set(_flags())
    for module in modules:
        for name in getattr(module, "__all__", ()):
            lines.update(_names(f"{module.__name__}.{name}", getattr(module, name)))
    return sorted(lines)


def _names(name, value):
    yield name
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("tunefield")]
        for member in {member for base in own for member in vars(base) if member[0] != "_"}:
            found = inspect.getattr_static(value, member)
            is_call = inspect.isfunction(found) or isinstance(found, classmethod)
            yield from _names(f"{name}.{member}", getattr(value, member) if is_call else None)
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{f.name}" for f in dataclasses.fields(value) if f.name[0] != "_")
        if issubclass(value, BaseException):
            return
    if callable(value):
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            if parameter.name[0] != "_":
                yield f"{name}({parameter.name})"
                if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                    yield f"{name}({parameter.name} at {place})"
                if parameter.default is not parameter.empty:
                    yield f"{name}({parameter.name} optional)"


def _flags():
    for command in ("fit", "check", "report", "batch", "rates", "demo", "reproduce"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        for line in re.findall(r"^  (-.*?)(?:  |$)", text.getvalue(), re.MULTILINE):
            yield from (f"tunefield {command} {flag}" for flag in re.findall(r"--[\w-]+", line))
