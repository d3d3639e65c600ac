import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_every_kernel_has_a_stub_that_matches_it(tmp_path):
    kernels = {path.stem for path in ROOT.glob("_core/*.pyx")}
    assert kernels == {path.stem for path in ROOT.glob("src/tunefield/_core/*.pyi")}
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT / 'src'}\nignore_missing_imports = True\n"
        "follow_imports = skip\n"  # the rest of the package is mypy's own job
    )
    (tmp_path / "allowed").write_text(r".*\.__pyx_\w+__")  # Cython's tables for cimport
    options = ["--concise", "--mypy-config-file", "mypy.ini", "--allowlist", "allowed"]
    modules = [f"tunefield._core.{name}" for name in kernels]
    command = [sys.executable, "-m", "mypy.stubtest", *options, *modules]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
