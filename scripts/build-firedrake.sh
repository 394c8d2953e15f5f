#!/usr/bin/env bash
# Builds PETSc and the wheels of Firedrake and its compiled dependencies into a cache folder.
# Usage: build-firedrake.sh PYTHON CACHE. Finished steps are skipped, so a second call resumes.
set -euo pipefail
source "$(dirname "$0")/common.sh"

python=$1
cache=$2
PETSC_VERSION=3.26.0
PETSC_SHA256=f5230023e6e22ee607802a13c82bc25f3d81e71654ad386a5b9bdff17fed93df
builder=$cache/builder
prefix=$cache/petsc
unset PETSC_DIR PETSC_ARCH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 PATH=$builder/bin:$PATH

system_packages build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-dev \
    libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev \
    libsuitesparse-dev libhwloc-dev zlib1g-dev pkg-config bison flex ninja-build

mkdir -p "$cache/wheels"
exec 9>"$cache/lock"
flock -n 9 || { say "Another set-up is building Firedrake; waiting for it."; flock 9; }
[ -e "$cache/steps/firedrake.done" ] && exit 0
say "Firedrake has to be built from source: about 20 minutes on 2 cores, once per user."
say "The build is kept in $cache. It resumes if you interrupt it."

wheel() { pip wheel --no-deps --no-cache-dir --wheel-dir "$cache/wheels" "$@"; }

# header_folder NAME PACKAGE...: where the packages keep a header.
header_folder() {
    local name=$1
    shift
    dirname "$(dpkg -L "$@" 2>/dev/null | grep -E "/$name\$" | head -n 1)"
}

make_builder() {
    "$python" -m venv --clear "$builder"
    pip install --upgrade pip
    pip install "setuptools>=77.0.3" wheel cython numpy mpi4py pkgconfig pybind11 petsctools \
        "rtree>=1.2" firedrake-rtree
}

fetch_petsc() {
    rm -rf "$cache/source"
    mkdir "$cache/source"
    cd "$cache/source"
    pip download --no-deps --no-binary :all: --no-build-isolation "petsc==$PETSC_VERSION"
    echo "$PETSC_SHA256  petsc-$PETSC_VERSION.tar.gz" | sha256sum --check
    tar xzf "petsc-$PETSC_VERSION.tar.gz" --strip-components=1
}

configure_petsc() {
    local hdf5_include hdf5_folder
    hdf5_include=$(pkg-config --cflags-only-I hdf5-openmpi | awk '{print substr($1, 3)}')
    hdf5_folder=$(pkg-config --libs-only-L hdf5-openmpi | awk '{print $1}')
    cd "$cache/source"
    python ./configure --prefix="$prefix" --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpifort \
        --with-debugging=0 --with-fortran-bindings=0 --with-shared-libraries=1 --with-c2html=0 \
        --with-x=0 --with-zlib=1 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi \
        --with-hdf5-include="$hdf5_include" --with-hdf5-lib="$hdf5_folder -lhdf5_hl -lhdf5" \
        --with-mumps-include="$(header_folder dmumps_c.h libmumps-headers-dev libmumps-dev)" \
        --with-mumps-lib="-ldmumps -lsmumps -lcmumps -lzmumps -lmumps_common -lpord" \
        --with-ptscotch-include="$(header_folder scotch/ptscotch.h libptscotch-dev)" \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lscotch -lscotcherr"
}

compile_petsc() {
    cd "$cache/source"
    make all
    make install
}

build_dependencies() {
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0" \
        wheel --no-binary h5py h5py
    wheel libsupermesh
}

build_petsc4py() {
    PETSC_DIR=$prefix CFLAGS="-O1 -g0" wheel --no-build-isolation "petsc4py==$PETSC_VERSION"
}

build_firedrake() {
    pip install --no-deps "$cache"/wheels/{petsc4py,h5py,libsupermesh}-*.whl
    PETSC_DIR=$prefix wheel --no-build-isolation "firedrake==$FIREDRAKE_VERSION"
}

steps=$cache/steps
step "$steps" builder "Preparing the build tools (1 minute)" make_builder
step "$steps" dependencies "Building h5py and libsupermesh alongside (5 minutes)" \
    build_dependencies &
alongside=$!
step "$steps" fetch "Fetching PETSc $PETSC_VERSION" fetch_petsc
step "$steps" configure "Configuring PETSc (3 minutes)" configure_petsc
step "$steps" petsc "Compiling PETSc (8 minutes)" compile_petsc
step "$steps" petsc4py "Building petsc4py (3 minutes)" build_petsc4py
wait "$alongside"
step "$steps" firedrake "Building Firedrake $FIREDRAKE_VERSION (2 minutes)" build_firedrake
# The builder stays: Firedrake's extension modules load libraries from it.
rm -rf "$cache/source"
