# From the root of the checkout: docker build -f docker/Dockerfile -t pgwake .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY migrations migrations
COPY benches benches
COPY tests/upgrade tests/upgrade
COPY tests/regress tests/regress
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /data --no-create-home pgwake \
    && install -d -o pgwake -m 700 /data
COPY --from=build /src/target/release/pgwake /usr/local/bin/
USER 10001
ENV PGWAKE_DIR=/data
VOLUME /data
EXPOSE 9187
ENTRYPOINT ["pgwake"]
CMD ["run"]
