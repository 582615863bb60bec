#!/usr/bin/env bash
#SBATCH --job-name=avism
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
#
#   ./run.sh [CONFIG] [OPTIONS]    install into .venv if need be, then `avism run`; sbatch takes this file too
#   ./run.sh --test [OPTIONS]      install into .venv-test if need be, then pytest; add -m slow for the slow tests
#
# PYTHON names the interpreter to install with.
set -euo pipefail

script=${BASH_SOURCE[0]}
while [ -L "$script" ]; do  # BSD's readlink has no -f
  target=$(readlink "$script")
  case $target in
    /*) script=$target ;;
    *) script=$(dirname "$script")/$target ;;
  esac
done
repository=$(CDPATH='' cd "$(dirname "$script")" && pwd -P)
# sbatch runs a copy of this file from its spool folder.
[ -d "$repository/avism_cli" ] || repository=${AVISM_HOME:-${SLURM_SUBMIT_DIR:-$PWD}}
if [ ! -d "$repository/avism_cli" ]; then
  echo "error: $repository is not the avism repository; submit from there, or set AVISM_HOME to it" >&2
  exit 1
fi

install() {
  local environment=$repository/$1 extras=$2
  cmp -s "$repository/pyproject.toml" "$environment/installed" && return
  mkdir -p "$environment"
  (
    flock 9 2>/dev/null || true  # the jobs of an array take turns, where the system has locks
    cmp -s "$repository/pyproject.toml" "$environment/installed" && exit
    echo "Installing avism into $environment"
    "${PYTHON:-python3}" -m venv "$environment"
    "$environment/bin/python" -m pip install --quiet --prefer-binary --editable "${repository}[$extras]"
    "$environment/bin/python" -m compileall -qq "$repository/avism_cli" || true  # a fifth of a second at each start
    cp "$repository/pyproject.toml" "$environment/installed"
  ) 9>"$environment/lock"
}

if [ "${1:-}" = --test ]; then
  install .venv-test test,lint  # apart from .venv, so that the tests' MPI library never hides a cluster's own
  cd "$repository"
  shift
  export OPENBLAS_NUM_THREADS=1  # its idle threads would take time from the other workers
  exec .venv-test/bin/python -m pytest --numprocesses 3 --dist worksteal -m "not slow" ${1+"$@"}
fi

install .venv view
[ $# -gt 0 ] || [ -f config/voids.dat ] || cd "$repository"
exec "$repository/.venv/bin/avism" run ${1+"$@"}
