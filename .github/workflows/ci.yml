name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    container:
      image: python:3.11-bookworm # .ci/run needs root on Debian
      options: --init --shm-size 1g # to reap the processes that tests kill, and for Chromium
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # tests run the last release from the history
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Let root read the runner's checkout with git
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run

  compose:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: docker compose up --build --detach
      - name: Wait for a published rule
        run: |
          token=$(docker compose exec -T operator cat /secrets/admin/token)
          curl --silent --show-error --fail --retry 60 --retry-delay 10 --retry-all-errors \
            --header "Authorization: Bearer $token" --header 'Kernelvar-Rule-Format: 2' \
            --output rule.json http://127.0.0.1:8000/v1/feeders/ieee13-demo/inverters/s632/rule
          jq --exit-status '.site == "s632" and .format_version == 2' rule.json
      - if: failure()
        run: docker compose logs --tail 200
      - if: always()
        run: docker compose down --volumes
