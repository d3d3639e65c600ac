"""Take any command's flags from a TOML file."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tunefield.cli.commands import COMMANDS
from tunefield.errors import InputError
from tunefield.workflow import kinds
from tunefield.workflow.settings import PATH_NAMES, known_name
from tunefield.workflow.toml_files import read_toml


def load_defaults(parser: argparse.ArgumentParser, file: Path, sections: Sequence[str]) -> None:
    """Make a file's settings the parser's defaults: those at its top, then those of sections."""
    contents = read_toml(file)
    tables = {name.casefold(): value for name, value in contents.items() if isinstance(value, dict)}
    if unknown := [name for name in tables if name not in COMMANDS]:
        raise InputError(
            f"{file} has a section [{unknown[0]}]. Put settings at the top, or under a command's "
            f"name, such as [{sections[0]}]."
        )
    actions = {
        _key(action): action
        for action in parser._actions
        if action.dest not in ("help", "settings")
    }
    top = {name: value for name, value in contents.items() if not isinstance(value, dict)}
    for table in (top, *(tables.get(section, {}) for section in sections)):
        seen = set()
        for name, value in table.items():
            try:
                key = known_name(name, actions)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            if key in seen:
                raise InputError(f"{file} sets {name!r} twice. Remove one.")
            seen.add(key)
            try:
                _set_default(actions[key], value, file.parent)
            except (ValueError, argparse.ArgumentTypeError) as error:
                raise InputError(f"{file}: {name!r} {error}.") from None


def _key(action: argparse.Action) -> str:
    flags = [flag for flag in action.option_strings if flag.startswith("--")]
    return flags[0][2:].replace("-", "_") if flags else action.dest


def _set_default(action: argparse.Action, value: Any, folder: Path) -> None:
    def convert(item: Any) -> Any:
        if action.type is Path or action.dest in PATH_NAMES:
            item = kinds.located(kinds.path(item), folder)
        item = kinds.text(item)
        try:
            item = action.type(item) if callable(action.type) else item
        except ValueError:
            raise InputError(f"cannot be {item!r}") from None
        if action.choices is not None and item not in action.choices:
            raise InputError(f"must be one of {', '.join(map(str, action.choices))}, not {item!r}")
        return item

    if isinstance(action, argparse.BooleanOptionalAction):
        action.default = kinds.truth(value)
    elif action.nargs == 0:
        action.default = action.const if kinds.truth(value) else action.default
    elif action.nargs in (None, "?"):
        action.default = convert(value)
    else:
        count = action.nargs if isinstance(action.nargs, int) else None
        action.default = list(kinds.Several(convert, count)(value))
    action.required = False
    if not action.option_strings:
        action.nargs = "*" if isinstance(action.default, list) else "?"
