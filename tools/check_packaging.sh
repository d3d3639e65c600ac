#!/usr/bin/env bash
# Install the committed HEAD in every supported way, outside the checkout, and run a fit with each.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone -q "$root" clone
"${PYTHON:-python3}" -m venv venv
python=$work/venv/bin/python
install() { "$python" -m pip install -q --disable-pip-version-check "$@"; }
install build

build_wheel() { # FOLDER, then meson's options
  local folder=$1
  shift
  "$python" -m pip wheel -q --disable-pip-version-check --no-deps --no-cache-dir -w "$folder" \
    "$@" "$sdist"
}
"$python" -m build --sdist --outdir . clone >build.log 2>&1 || { cat build.log; exit 1; }
sdist=$(echo "$work"/tunefield-*.tar.gz)

for openmp in enabled disabled; do
  option=--config-settings=setup-args=-Dopenmp=$openmp
  build_wheel "wheel-$openmp" "$option"
  for source in "file://$sdist" "file://$(echo "$work/wheel-$openmp"/*.whl)" "git+file://$work/clone"; do
    "$python" -m pip uninstall -qy tunefield scikit-sparse 2>/dev/null
    echo "== ${source//$work/}, OpenMP $openmp"
    install --no-cache-dir "$option" "tunefield @ $source"
    "$python" "$root/tools/check_install.py" --openmp "$openmp" --solver splu
    install "$option" "tunefield[cholmod] @ $source"
    "$python" "$root/tools/check_install.py" --openmp "$openmp" --solver cholesky
  done
done
echo "Every installation works."
