#!/usr/bin/env bash
# Builds the committed tree in several ways on x86-64 Debian 12, and tests each build.
set -euo pipefail

usage() {
    cat >&2 <<'USAGE'
usage: tools/check_builds.sh PROOF [pytest arguments]

  wheel       sdist, wheel, auditwheel; run with no compiler on the oldest and newest dependencies
  git         pip install git+file://...
  clang       build with Clang                           (clang, libomp-dev)
  no-openmp   build without OpenMP, with the oldest Cython and setuptools declared
  scalar      build the one-lane code that MSVC gets
  clang-cl    compile the vector headers for Windows     (clang-tools)
  no-avx      run the wheel on an emulated Nehalem       (qemu-user)
  aarch64     cross-compile, and run under emulation     (qemu-user, gcc-aarch64-linux-gnu)
  sanitizers  bounds checks, AddressSanitizer and UndefinedBehaviorSanitizer

WMLMC_BACKENDS limits the back ends built. LATER_PYTHON also gets the wheel. WORK holds the files.
USAGE
    exit 2
}

REPOSITORY=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
WORK=${WORK:-${TMPDIR:-/tmp}/wmlmc-builds}
TEST_TOOLS=(pytest hypothesis)
# Emulation is too slow for the statistical tests. A -k of the caller's replaces this one.
EMULATED_TESTS="vector_math or xoshiro or box_muller or every_model or (same_bits and call)"

# Prints pins such as numpy==1.26 for the lower bounds in one list of pyproject.toml.
oldest() {
    grep "^$1 = " source/pyproject.toml | grep -o '[a-z]*>=[0-9.]*' | sed 's/>=/==/'
}

# environment FOLDER PYTHON PACKAGE...: a virtual environment that holds no build tools unless asked.
environment() {
    "$2" -m venv --without-pip "$1"
    python3 -m pip --python "$1/bin/python" install -q --no-compile "${@:3}"
}

# check PYTHON EXPECTATION...: the main job and the kernel tests, with nothing on PATH.
# RUNNER is a command to put in front of Python, such as an emulator.
check() {
    local python=(env PATH=/nonexistent "${RUNNER[@]}" "$1")
    "${python[@]}" source/tools/check_install.py "${@:2}"
    "${python[@]}" -m pytest -q -p no:cacheprovider source/tests/kernels "${PYTEST_ARGUMENTS[@]}"
}

# emulate COMMAND...: later checks run under this emulator.
emulate() {
    RUNNER=("$@")
    PYTEST_ARGUMENTS=(--assert=plain -k "$EMULATED_TESTS" "${PYTEST_ARGUMENTS[@]}")
    unset OPENBLAS_CORETYPE
}

build() {
    python3 -m pip wheel -q --no-deps --wheel-dir dist ./source
}

build_and_check() {
    build
    environment env python3 dist/*.whl "${TEST_TOOLS[@]}"
    check env/bin/python "$@"
}

repaired_wheel() {
    local wheels=$WORK/wheelhouse-$COMMIT-${WMLMC_BACKENDS:-all}
    if ! compgen -G "$wheels/*.whl" >/dev/null; then
        environment tools python3 build auditwheel patchelf
        # With no options, `build` makes the sdist and then the wheel from the sdist alone.
        tools/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
        PATH=$PWD/tools/bin:$PATH auditwheel repair --wheel-dir "$wheels" dist/*.whl
    fi
    WHEEL=$(echo "$wheels"/*.whl)
}

prove_wheel() {
    repaired_wheel
    # shellcheck disable=SC2046
    environment oldest python3 "$WHEEL" "${TEST_TOOLS[@]}" $(oldest dependencies)
    check oldest/bin/python openmp=True
    environment newest python3 "$WHEEL" "${TEST_TOOLS[@]}"
    check newest/bin/python openmp=True
    if [[ -n ${LATER_PYTHON:-} ]]; then
        environment later "$LATER_PYTHON" "$WHEEL" "${TEST_TOOLS[@]}"
        check later/bin/python openmp=True
    fi
}

prove_git() {
    environment env python3 "git+file://$REPOSITORY@$COMMIT" "${TEST_TOOLS[@]}"
    check env/bin/python openmp=True
}

prove_clang() {
    CC=clang LDSHARED="clang -shared" build_and_check openmp=True
}

prove_no_openmp() {
    export WMLMC_OPENMP=0
    # shellcheck disable=SC2046
    environment tools python3 build $(oldest requires)
    tools/bin/python -m build --wheel --no-isolation --outdir dist source >build.log 2>&1 ||
        { cat build.log; exit 1; }
    environment env python3 dist/*.whl "${TEST_TOOLS[@]}"
    check env/bin/python openmp=False
}

prove_scalar() {
    # MSVC has neither variable-length arrays nor arithmetic on void pointers.
    CFLAGS="-DWMLMC_SCALAR -Werror=vla -Werror=pointer-arith" build_and_check vector_width=1
}

prove_clang_cl() {
    environment tools python3 setuptools cython
    tools/bin/python source/tools/check_clang_cl.py "$(compgen -c clang-cl | head -n 1)"
}

prove_no_avx() {
    repaired_wheel
    environment env python3 "$WHEEL" "${TEST_TOOLS[@]}"
    # NumPy 2.4 needs x86-64-v2, which began with Nehalem.
    emulate "$(command -v qemu-x86_64)" -cpu Nehalem
    check env/bin/python "available_backends=['baseline']"
}

# Unpacks Debian's arm64 Python into a folder, leaving the system's packages as they are.
arm64_sysroot() {
    mkdir -p apt/lists/partial apt/archives/partial
    touch apt/status
    local apt=(
        apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
        -o "Dir::State=$PWD/apt" -o "Dir::State::status=$PWD/apt/status" -o "Dir::Cache=$PWD/apt"
        -o Dir::Etc::SourceList=sources.list.d/debian.sources -o Dir::Etc::SourceParts=-
    )
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3.11 libstdc++6 libgomp1
    (cd apt/archives && "${apt[@]}" download libpython3.11-dev)
    for package in apt/archives/*.deb; do dpkg-deb -x "$package" "$1"; done
}

prove_aarch64() {
    local root=$PWD/sysroot compiler=aarch64-linux-gnu-gcc
    arm64_sysroot "$root"
    CC=$compiler LDSHARED="$compiler -shared" _PYTHON_HOST_PLATFORM=linux-aarch64 \
        CFLAGS="-I$root/usr/include/python3.11 -idirafter $root/usr/include" build
    python3 -m pip install -q --target site --python-version 3.11 --only-binary :all: \
        --platform linux_aarch64 --platform manylinux_2_28_aarch64 \
        --platform manylinux2014_aarch64 dist/*.whl "${TEST_TOOLS[@]}"
    emulate "PYTHONPATH=$PWD/site" "$(command -v qemu-aarch64)" -cpu cortex-a72 -L "$root"
    check "$root/usr/bin/python3.11" "platform=linux aarch64" vector_width=2 openmp=True
}

prove_sanitizers() {
    local flags="-fsanitize=address,undefined -fno-sanitize-recover=all"
    # Python leaks at exit by design. Its own allocator would hide overruns of small blocks.
    RUNNER=(
        "LD_PRELOAD=$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so.6)"
        ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
    )
    # A sanitizer ends the process, and its report would be lost with pytest's capture.
    PYTEST_ARGUMENTS+=(--capture=sys)
    CC=gcc CFLAGS=$flags LDFLAGS=$flags WMLMC_CHECKED=1 build_and_check openmp=True
}

PROOF=${1:-}
declare -F "prove_${PROOF//-/_}" >/dev/null || usage
PYTEST_ARGUMENTS=("${@:2}")
RUNNER=()
COMMIT=$(git -C "$REPOSITORY" rev-parse HEAD)

mkdir -p "$WORK"
WORK=$(realpath "$WORK")
rm -rf "${WORK:?}/$PROOF"
mkdir -p "$WORK/$PROOF/source"
cd "$WORK/$PROOF"
git -C "$REPOSITORY" archive "$COMMIT" | tar -x -C source
unset PYTHONPATH WMLMC_BACKEND
"prove_${PROOF//-/_}"
echo "$PROOF: passed at ${COMMIT:0:7}"
