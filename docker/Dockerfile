# Build it from the top of the repository: docker build -f docker/Dockerfile -t tidemill .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY crates crates
# The binary embeds the demo and the console.
COPY sql/demo.sql sql/
COPY web/dist web/dist
# They are not compiled, but a manifest names them.
COPY tests/main.rs tests/
COPY benches/dstream_topk.rs benches/kafka_peer.rs benches/
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p tidemill \
    && install target/release/tidemill /usr/local/bin/tidemill

FROM debian:bookworm-slim
# Connectors check the certificates of AWS, brokers, databases and webhooks against these.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
RUN groupadd --gid 10001 tidemill \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/tidemill --shell /usr/sbin/nologin tidemill \
    && install -d -o 10001 -g 10001 /var/lib/tidemill
COPY --from=build /usr/local/bin/tidemill /usr/local/bin/tidemill
USER 10001:10001

# The data folder is tidemill-data in here, and SQL may read and write the rest.
WORKDIR /var/lib/tidemill
VOLUME /var/lib/tidemill

# On this address the server starts only with TIDEMILL_TOKEN, or TIDEMILL_NO_AUTH=true.
ENV TIDEMILL_LISTEN=0.0.0.0:7070
EXPOSE 7070

# A start replays the log, and is not ready until then.
HEALTHCHECK --interval=10s --timeout=6s --start-period=5m --retries=3 CMD ["tidemill", "ready"]
ENTRYPOINT ["tidemill"]
CMD ["serve"]
