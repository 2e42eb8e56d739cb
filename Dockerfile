FROM docker.io/library/rust:1.95-bookworm AS build
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /src
COPY . .
# The mounts keep dependencies, downloaded and compiled, from one build to the next.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked --bin pointsman \
    && install -D target/release/pointsman /image/usr/local/bin/pointsman
# The binary, the libraries that it links, and the public authorities: no shell and no package manager.
RUN ldd /image/usr/local/bin/pointsman | grep -o '/[^ ]*' \
    | xargs cp --dereference --parents --target-directory /image /etc/ssl/certs/ca-certificates.crt \
    && install -d -m 1777 /image/tmp \
    && install -d -o 65532 -g 65532 /image/var/lib/pointsman /image/run/pointsman

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin
# Give freed memory back at once, and not a second later.
ENV MIMALLOC_PURGE_DELAY=0
USER 65532:65532
WORKDIR /var/lib/pointsman
ENTRYPOINT ["pointsman"]
CMD ["--help"]
