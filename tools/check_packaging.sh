#!/usr/bin/env bash
# Install the committed HEAD in every supported way, outside the checkout, and run fits with each.
# An argument, "enabled" or "disabled", checks only that setting of OpenMP.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

python=$work/venv/bin/python
export PIP_CACHE_DIR=$work/cache
pip() { "$python" -m pip -q --disable-pip-version-check "$@"; }
check() { "$python" clone/tools/check_install.py --openmp "$openmp" --solver "$1"; }

git clone -q "$root" clone
"${PYTHON:-python3}" -m venv venv
pip install build
"$python" -m build --sdist --outdir . clone >build.log 2>&1 || { cat build.log; exit 1; }
sdist=$(echo "$work"/tunefield-*.tar.gz)

[[ $# -gt 0 ]] || set -- enabled disabled
for openmp; do
  option=--config-settings=setup-args=-Dopenmp=$openmp
  pip wheel --no-deps --no-cache-dir "$option" --wheel-dir "$openmp" "$sdist"
  wheel=$(echo "$work/$openmp"/*.whl)
  echo "== the wheel without extras, OpenMP $openmp"
  pip install "$wheel"
  check splu
  # Older pip wants a host in a git URL.
  for source in "file://$wheel" "file://$sdist" "git+file://localhost$work/clone"; do
    echo "== ${source//$work/} with cholmod and then without, OpenMP $openmp"
    pip uninstall -y tunefield
    pip cache remove tunefield 2>/dev/null || true # pip would reuse a build with other options
    pip install "$option" "tunefield[cholmod] @ $source"
    check cholesky
    pip uninstall -y scikit-sparse
    check splu
  done
  pip uninstall -y tunefield
done
echo "Every installation works."
