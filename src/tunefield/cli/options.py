"""The flags that stand for a fit's Settings."""

import argparse
from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any

from tunefield.errors import InputError
from tunefield.workflow.kinds import Several, truth
from tunefield.workflow.settings import SETTING_NAMES, Settings


class _Gather(argparse.Action):
    """Add up the values of a flag that is given again. They replace a settings file's."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, [*(() if earlier is self.default else earlier), *values])


def add_settings(parser: argparse.ArgumentParser, skip: Collection[str] = ()) -> None:
    """Add a flag for each of the Settings but those in skip. The input is positional."""
    groups: dict[str, Any] = {}
    for item in fields(Settings):
        if item.name in skip:
            continue
        about, kind = item.metadata, item.metadata["kind"]
        options: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if isinstance(kind, Several):
            options = {"type": argument(kind.each), "nargs": kind.count or "+"}
        elif kind is not truth:
            options = {"type": argument(kind)}
        if item.name == "contrast":
            options["action"] = _Gather
        if about["shown"]:
            options["metavar"] = about["shown"]
        if item.name == "input":
            parser.add_argument("input", help=about["help"], **options)
            continue
        if about["group"] not in groups:
            groups[about["group"]] = parser.add_argument_group(about["group"])
        flag = "--" + item.name.replace("_", "-")
        groups[about["group"]].add_argument(flag, help=about["help"], **options)


def settings_of(arguments: argparse.Namespace) -> Settings:
    """Return the Settings among parsed arguments."""
    return Settings(**{name: getattr(arguments, name, None) for name in SETTING_NAMES})


def argument(kind: Callable[[Any], Any]) -> Callable[[str], Any]:
    """Return a kind of setting as argparse's type, so that its complaint reaches the user."""

    def convert(text: str) -> Any:
        try:
            return kind(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
