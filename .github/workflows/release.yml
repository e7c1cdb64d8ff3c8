# A tag such as v0.2.0 drafts a release that has a wheel and a binary for each system.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, name: linux-x86_64 }
          - { runner: ubuntu-24.04-arm, name: linux-aarch64 }
          - { runner: macos-latest, name: macos-aarch64 }
          - { runner: windows-latest, name: windows-x86_64, ending: .exe }
    runs-on: ${{ matrix.runner }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - name: Build the binary
        # This is not in the release profile, since it would double the time of `cargo install`.
        env:
          CARGO_PROFILE_RELEASE_LTO: thin
        run: |
          rustup update stable --no-self-update
          cargo build --release --locked -p shapql-cli --target-dir "$RUNNER_TEMP/target"
          mkdir dist
          cp "$RUNNER_TEMP/target/release/shapql${{ matrix.ending }}" .
          ./shapql demo
          tar czf dist/shapql-${{ matrix.name }}.tar.gz LICENSE shapql${{ matrix.ending }}
          rm shapql${{ matrix.ending }}
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          args: --release --out dist
          manylinux: "2_28"
      - name: Try the wheel
        run: |
          python -m pip install "$(ls dist/*.whl)[polars,plot]"
          python tests/installed.py
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.name }}
          path: dist

  draft:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v8
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --repo "$GITHUB_REPOSITORY"
        env:
          GH_TOKEN: ${{ github.token }}
