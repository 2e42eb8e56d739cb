# Copy this to .github/workflows/, and the review script to the root of the repository that holds routes/.
# Set the repository variable POINTSMAN_GIT to the address that you install Pointsman from.
name: routes
on:
  pull_request:
    paths: [routes/**]
permissions:
  contents: read
jobs:
  review:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/checkout@v4
        with:
          ref: ${{ github.base_ref }}
          path: base
      - run: cargo install --locked --git "$POINTSMAN_GIT" pointsman
        env:
          POINTSMAN_GIT: ${{ vars.POINTSMAN_GIT }}
      - run: ./review base/routes routes
        env:
          CHECK_FORMAT: github
          # Give the permission flags that the operator runs with.
          POINTSMAN_TRUSTED_DOMAINS: localhost
