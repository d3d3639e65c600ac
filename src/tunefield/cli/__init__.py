"""The `tunefield` command."""

from tunefield.cli.program import main

__all__ = ["main"]
