"""./run's handling of system packages, with stand-ins for the system's commands."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="./run installs only on Linux")


def run_without_suitesparse(folder, user_id):
    commands = {
        "id": f"echo {user_id}",
        "sudo": "exit 1",
        "dpkg-query": 'case "$*" in *suitesparse*) exit 1;; *) echo installed;; esac',
        "apt-get": f'echo "$*" >> "{folder}/calls"; echo no network; exit 100',
    }
    for name, body in commands.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    for name in ("run", "pyproject.toml"):
        shutil.copy(Path(__file__).parents[1] / name, folder)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "PYTHON": sys.executable}
    return subprocess.run(
        [folder / "run", "demo"],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def test_a_user_without_rights_gets_the_one_command(tmp_path):
    result = run_without_suitesparse(tmp_path, user_id=1000)
    assert result.returncode == 1
    assert "apt-get update && apt-get install -y libsuitesparse-dev'" in result.stderr
    assert not (tmp_path / "calls").exists()


def test_root_installs_what_is_missing_and_a_failure_is_shown(tmp_path):
    result = run_without_suitesparse(tmp_path, user_id=0)
    update, install = (tmp_path / "calls").read_text().splitlines()
    assert update == "update"
    assert install.endswith(" libsuitesparse-dev") and "openblas" not in install
    assert result.returncode == 1 and "no network" in result.stderr
    assert not (tmp_path / ".venv").exists()
