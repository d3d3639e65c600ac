import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_every_kernel_has_a_stub_that_matches_it(tmp_path):
    stubs = list(ROOT.glob("src/tunefield/_core/*.pyi"))
    assert {stub.stem for stub in stubs} == {kernel.stem for kernel in ROOT.glob("_core/*.pyx")}
    # Among empty modules, so that mypy does not check the whole package first.
    package = tmp_path / "stubs" / "tunefield"
    (package / "_core").mkdir(parents=True)
    for folder in (package, package / "_core"):
        (folder / "__init__.pyi").touch()
    for stub in stubs:
        shutil.copy(stub, package / "_core")
    (tmp_path / "allowed").write_text(r".*\.__pyx_\w+__")  # Cython's tables for cimport
    command = [sys.executable, "-m", "mypy.stubtest", "--concise", "--allowlist", "allowed"]
    result = subprocess.run(
        [*command, *(f"tunefield._core.{stub.stem}" for stub in stubs)],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(package.parent)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
