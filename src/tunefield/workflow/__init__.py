"""From a lab's files to a folder of results: what `tunefield fit` does, with no printing.

settings -> recording -> trials -> design -> graph -> fit -> files
"""

from tunefield.workflow.folder import is_finished as is_finished
from tunefield.workflow.preparation import Prepared, prepare
from tunefield.workflow.run import run_fit
from tunefield.workflow.settings import SETTING_NAMES as SETTING_NAMES
from tunefield.workflow.settings import Settings
from tunefield.workflow.toml_files import read_toml as read_toml

__all__ = ["Prepared", "Settings", "prepare", "run_fit"]
