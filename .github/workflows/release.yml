# Pushing a tag such as v0.1.0 drafts a release with a .deb and a static tarball for each architecture.
name: release
on:
  push:
    tags: ["v*"]
  workflow_dispatch:
permissions:
  contents: read
jobs:
  package:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: deploy/package dist
      - name: Check that the tag names this version
        if: github.ref_type == 'tag'
        run: test -f "dist/ferry-${GITHUB_REF_NAME#v}-$(uname -m)-linux.tar.gz"
      - name: Build the example on workers, with the installed package
        run: |
          sudo dpkg --install dist/*.deb
          sudo ferry -C examples/hello --workers embedded:2 --remote require
          examples/hello/hello
      - name: Check that the Kubernetes client is installed
        run: ferry-kube --version
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          path: dist/
  publish:
    if: github.ref_type == 'tag'
    needs: package
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - run: sha256sum -- *.deb *.tar.gz >SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" --draft --generate-notes -- *.deb *.tar.gz SHA256SUMS
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
