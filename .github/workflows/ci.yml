# A hosted runner has neither the corpora nor the stand-in GPU, so the tests that need those skip.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pyproject.toml
      - name: Install Festival, which turns text into labels
        run: sudo apt-get update -qq && sudo apt-get install -qq -y --no-install-recommends festival festvox-us-slt-hts festlex-cmu festlex-poslex
      - run: .ci/run
