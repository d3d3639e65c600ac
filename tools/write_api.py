"""Write docs/api.md from the docstrings of every public name."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import tunefield

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
INTRODUCTION = """\
# API reference

Every public name. `tf` is short for `tunefield`. The page is generated from the docstrings: change
those, then run `.venv/bin/python tools/write_api.py`."""
SECTION = re.compile(r"(Args|Attributes|Returns|Yields|Raises|Warns|Examples?|Notes?):")


def signature(name: str, function: Any) -> str:
    """Return a call without annotations, whose spelling changes between versions of NumPy."""
    declared = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in declared.parameters.values()
        if parameter.name != "self"
    ]
    call = f"`{name}{inspect.Signature(parameters)}`"
    return re.sub(r"<function (\w+) at \w+>", r"\1", call)


def is_called_by_users(value: Any) -> bool:
    """Return whether to show a call: not for errors, or for classes that only tunefield makes."""
    if not inspect.isclass(value):
        return True
    explains_arguments = SECTION.search(value.__doc__ or "")
    return bool(explains_arguments) and not re.search(r"[( ]_", signature("", value))


def as_markdown(docstring: str) -> str:
    """Turn the indented entries under headings such as "Args:" into lists."""
    lines = []
    in_section = False
    for line in docstring.splitlines():
        if SECTION.fullmatch(line):
            in_section = not line.startswith("Example")
            lines += [line, ""]
        elif in_section and line.startswith(" "):
            entry = re.match(r" {4}([\w*]+(?:, [\w*]+)*): (.*)", line)
            in_list = line.startswith(" " * 5)
            lines.append(f"- `{entry[1]}`: {entry[2]}" if entry else "  " * in_list + line.strip())
        else:
            in_section &= not line
            lines.append(line)
    return "\n".join(lines)


def described(name: str, value: Any) -> str:
    docstring = inspect.getdoc(value)
    if not docstring:
        raise SystemExit(f"{name} is public, and needs a docstring.")
    return as_markdown(docstring)


def members(cls: type) -> Iterator[str]:
    for name, value in vars(cls).items():
        full_name = f"{cls.__name__}.{name}"
        if name.startswith("_"):
            continue
        if isinstance(value, property | cached_property):
            yield f"**`{full_name}`** {as_markdown(inspect.getdoc(value) or '')}".rstrip()
        elif inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
            method = getattr(cls, name)
            yield f"**{signature(full_name, method)}**"
            yield described(full_name, method)


def blocks(module: ModuleType) -> Iterator[str]:
    prefix = module.__name__
    yield f"## {prefix}"
    yield described(prefix, module)
    public = {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in public.items():
        if inspect.ismodule(value):
            continue
        yield f"### {name}"
        if is_called_by_users(value):
            yield signature(name, value)
        yield described(name, value)
        if inspect.isclass(value):
            yield from members(value)


def page() -> str:
    parts = [INTRODUCTION, *blocks(tunefield)]
    for name in sorted(found.name for found in pkgutil.iter_modules(tunefield.__path__)):
        if not name.startswith("_"):
            module = import_module(f"tunefield.{name}")
            parts += blocks(module) if hasattr(module, "__all__") else ()
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
