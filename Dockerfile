# The Rust image has the C and C++ compilers that aws-lc, SQLite and Luau need.
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock askama.toml config.toml ./
COPY .cargo .cargo
COPY src src
# Cargo refuses a manifest whose test target is missing.
COPY tests/gateway/main.rs tests/gateway/
RUN cargo build --release --locked && mkdir -m 0700 /data

# The C and C++ run-time libraries and the root certificates; no shell and no package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /build/target/release/swapgate /usr/local/bin/swapgate
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV SWAPGATE_CONFIG=/etc/swapgate/config.toml \
    SWAPGATE__LISTEN=:8080 \
    SWAPGATE__DATA_DIR=/data/swapgate
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/swapgate"]
CMD ["serve"]
