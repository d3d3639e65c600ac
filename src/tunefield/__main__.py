"""`python -m tunefield` is the `tunefield` command."""

import sys

from tunefield.cli import main

if __name__ == "__main__":
    sys.exit(main())
