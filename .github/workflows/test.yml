name: test
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    # The toolkit is not in this image, so the CUDA back end and its tests are left out.
    container:
      image: python:3.12-bookworm
      options: --shm-size=2g
    timeout-minutes: 90
    env:
      XDG_CACHE_HOME: /cache
      PIP_NO_CACHE_DIR: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/cache@v4
        with:
          path: /cache/ccache
          key: ccache-${{ github.sha }}
          restore-keys: ccache-
      - run: git config --global --add safe.directory "$PWD"
      - run: .ci/run
