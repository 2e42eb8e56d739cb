# Publishes the image, the chart and the command line for a tag such as v0.2.0.
name: release
on:
  push:
    tags: ["v[0-9]*"]
permissions:
  contents: read
defaults:
  run:
    shell: bash

jobs:
  names:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.names.outputs.version }}
      registry: ${{ steps.names.outputs.registry }}
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the version of the crate and the chart
        id: names
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" charts/pointsman/Chart.yaml
          grep -Fx "appVersion: $version" charts/pointsman/Chart.yaml
          {
            echo "version=$version"
            echo "registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}"
          } >>"$GITHUB_OUTPUT"

  image:
    needs: names
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      IMAGE: ${{ needs.names.outputs.registry }}/pointsman:${{ needs.names.outputs.version }}-${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - run: docker build --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" --tag "$IMAGE" .
      - run: docker run --rm "$IMAGE" --version
      - run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$IMAGE"
        env:
          TOKEN: ${{ github.token }}

  command-line:
    needs: names
    strategy:
      matrix:
        # An older Ubuntu, so that the binaries need no newer glibc than 2.35.
        include:
          - {platform: linux-amd64, runner: ubuntu-22.04}
          - {platform: linux-arm64, runner: ubuntu-22.04-arm}
          - {platform: darwin-arm64, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - run: |
          rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$rust" --profile minimal
          cargo "+$rust" build --release --locked --bin pointsman
          target/release/pointsman --version
          tar -czf "$ARCHIVE" -C target/release pointsman
        env:
          ARCHIVE: pointsman-${{ needs.names.outputs.version }}-${{ matrix.platform }}.tar.gz
      - uses: actions/upload-artifact@v4
        with:
          name: command-line-${{ matrix.platform }}
          path: pointsman-*.tar.gz

  publish:
    needs: [names, image, command-line]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      REGISTRY: ${{ needs.names.outputs.registry }}
      VERSION: ${{ needs.names.outputs.version }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          pattern: command-line-*
          path: dist
          merge-multiple: true
      - name: Join the two images under one tag
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$REGISTRY/pointsman:$VERSION" "$REGISTRY/pointsman:$VERSION"-{amd64,arm64}
      - name: Push the chart, with that image as its default
        run: |
          sed -i "s|^  repository: .*|  repository: $REGISTRY/pointsman|" charts/pointsman/values.yaml
          helm package charts/pointsman --destination dist
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/pointsman-$VERSION.tgz" "oci://$REGISTRY/charts"
      - name: Make the release
        run: |
          (cd dist && sha256sum pointsman-* >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*
