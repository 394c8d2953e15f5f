#!/usr/bin/env bash
# Makes .venv: the project with IPOPT, Firedrake and the test tools. A second call resumes.
# PYTHON names the interpreter; if it can import Firedrake, that Firedrake is used as it is.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh

python=${PYTHON:-python3}
venv=$PWD/.venv
steps=$venv/setup
command -v "$python" >/dev/null || system_packages python3
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "Python 3.11 or later is needed. Name one: make PYTHON=python3.12 ..."
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

pip() { "$venv/bin/python" -m pip "$@"; }
site_packages() { "$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
has_firedrake() { (cd / && OMP_NUM_THREADS=1 "$python" -c 'import firedrake' >/dev/null 2>&1); }

make_venv() {
    "$python" -m venv "$venv"
    pip install --upgrade pip
    # Defaults that let .venv/bin/python run Firedrake with no variable exported.
    printf 'import os; [os.environ.setdefault(name, "1") for name in (%s)]\n' \
        '"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"' >"$(site_packages)/one-thread.pth"
}

link_firedrake() {
    "$python" -c 'import site
for folder in site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE):
    print(f"import site; site.addsitedir({folder!r})")' >"$(site_packages)/existing-firedrake.pth"
}

install_firedrake() {
    pip install --force-reinstall --no-deps "$cache"/wheels/*.whl
    pip install "$cache"/wheels/firedrake-*.whl
}

# Pyomo's own cyipopt solver needs this library, which its wheel lacks. Only tests use it.
build_asl() {
    g++ -O2 -shared -fPIC -I"$(dirname "$(dpkg -L libamplsolver-dev | grep '/asl.h$' | head -n 1)")" \
        "$("$venv/bin/python" -c 'import pyomo; print(pyomo.__path__[0])')/contrib/pynumero/src/AmplInterface.cpp" \
        -lamplsolver -o "$venv/lib/libpynumero_ASL.so"
}

if ! "$python" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null; then
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    system_packages "python$version-venv" "python$version-dev"
fi
system_packages build-essential pkg-config coinor-libipopt-dev libopenblas-dev libamplsolver-dev ngspice
step "$steps" venv "Creating .venv" make_venv

if [ ! -e "$steps/firedrake.done" ]; then
    if [ "$("$python" -c 'import sys; print(sys.prefix)')" != "$venv" ] && has_firedrake; then
        step "$steps" firedrake "Using the Firedrake that $python already has" link_firedrake
    else
        abi=$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("SOABI"))')
        cache=${XDG_CACHE_HOME:-$HOME/.cache}/pyomo-tunable/firedrake-$FIREDRAKE_VERSION-$abi
        scripts/build-firedrake.sh "$python" "$cache"
        step "$steps" firedrake "Installing Firedrake from the cache (1 minute)" install_firedrake
    fi
fi

requirements=$(cksum <setup.cfg | cut -d ' ' -f 1)
step "$steps" "project-$requirements" "Installing the project, cyipopt and the test tools (2 minutes)" \
    pip install --editable ".[ipopt,plots,test]"
step "$steps" asl "Building PyNumero's ASL library for the tests" build_asl
say "Ready: .venv/bin/python"
