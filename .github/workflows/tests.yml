name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install ".[test]"
      - run: python -m pytest

  builds:
    strategy:
      fail-fast: false
      matrix:
        proof: [wheel, git, clang, no-openmp, scalar, clang-cl, no-avx, aarch64, sanitizers]
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - run: git config --global --add safe.directory '*'
      - run: apt-get update && apt-get install -y clang clang-tools libomp-dev qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
      - run: tools/check_builds.sh ${{ matrix.proof }}
