import ast
import re
import subprocess
import sys
from pathlib import Path

import tunefield as tf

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


def test_lazy_modules_are_listed_and_known_to_type_checkers():
    tree = ast.parse(Path(tf.__file__).read_text(encoding="utf-8"))
    guarded = next(node for node in tree.body if isinstance(node, ast.If))
    typed = {alias.asname for node in guarded.body for alias in node.names} - {None}
    assert typed == set(tf._LAZY_MODULES) <= set(dir(tf))
    assert all(getattr(tf, name).__name__ == f"tunefield.{name}" for name in typed)


def test_vectorized_functions_are_static():
    """Or a build by clang 14 links, and then fails on import."""
    sources = ROOT.glob("_core/*_loops.c")
    words = [
        w for file in sources for w in re.findall(r"TF_VECTORIZED (\w+)", file.read_text("utf-8"))
    ]
    assert set(words) == {"static"}
