#!/usr/bin/env bash
# Run tests on kernels built with bounds checks and the address and undefined-behaviour sanitizers.
# Arguments go to pytest. It needs GCC on Linux, and the packages that `./run test` installs.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python=${PYTHON:-$PWD/.venv/bin/python}
PATH=$(dirname "$python"):$PATH
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# A second environment sees the first one's packages, but not its editable tunefield.
"$python" -m venv --without-pip "$work/venv"
packages=$(echo "$work"/venv/lib/python*/site-packages)
"$python" -c 'import sys; print(*sys.path[1:], sep="\n")' >"$packages/borrowed.pth"
options=(-Dchecked=true "-Db_sanitize=address,undefined" -Db_lundef=false -Doptimization=1 -Dc_args=-g1)
"$python" -m pip install -q --disable-pip-version-check --no-build-isolation --no-deps \
  --target "$packages" --config-settings="build-dir=$work/build" \
  "${options[@]/#/--config-settings=setup-args=}" .

# Python itself is not instrumented, so the runtime must be loaded first. The C++ library follows
# it, so that exceptions in SciPy's extensions can be intercepted.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD PYTHONMALLOC=malloc
export ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1
export UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1

# Prove that this build is the one under test, and that it is instrumented.
"$work/venv/bin/python" - "$packages" <<'END'
import pathlib, sys
from tunefield._core import streams
assert streams.__file__.startswith(sys.argv[1]), streams.__file__
assert b"__asan_report" in pathlib.Path(streams.__file__).read_bytes()
END
[[ $# -gt 0 ]] ||
  set -- tests/{kernels,sampling,counts,comparison} tests/test_{baselines,sufficient,fit}.py
# A sanitizer's report must reach the terminal before it ends the process.
"$work/venv/bin/python" -m pytest -q --capture=sys "$@"
