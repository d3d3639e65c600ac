import os
import signal
from pathlib import Path

import pytest

# A shell's background jobs ignore Ctrl-C, and so would every process that the tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real recordings, which belong to other people and are not in the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TUNEFIELD_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real recordings are absent; set TUNEFIELD_DATA to their folder")
    return folder
