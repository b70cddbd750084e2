# Sourced by the other scripts: move into a scratch copy of this checkout, which goes at exit.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
if [[ -z ${XSUPCP_DATA:-} && -d $root/../shared/data ]]; then
  XSUPCP_DATA=$root/../shared/data
fi
if [[ -n ${XSUPCP_DATA:-} ]]; then
  XSUPCP_DATA=$(cd "$XSUPCP_DATA" && pwd)
  export XSUPCP_DATA
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/checkout"
tar -C "$root" --exclude=.git --exclude=.venv --exclude=.hypothesis --exclude='.*_cache' \
  --exclude=__pycache__ --exclude=./site -cf - . | tar -C "$scratch/checkout" -xf -
cd "$scratch/checkout"

export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 OPENBLAS_NUM_THREADS=1
# Compile only what is imported, and that just once. Pip reads a false value here as --no-compile.
export PIP_COMPILE=false
unset PYTHONDONTWRITEBYTECODE
export PYTEST_ADDOPTS="-n auto --maxprocesses 4 --dist worksteal -ra ${PYTEST_ADDOPTS:-}"

step() { echo "== $1 (at $SECONDS s)"; }
