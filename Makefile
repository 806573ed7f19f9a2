# POSTGRES=14 to 18 takes that version of Postgres in place of the system's.
export POSTGRES

.PHONY: build demo test test-upgrade test-regress lint soak soak-changes fuzz bench services services-stop

build:
	scripts/build-tools
	cargo build --release --locked

demo: build
	bin="$$(scripts/postgres-bin)" && PGWAKE_POSTGRES_BIN="$$bin" "$${CARGO_TARGET_DIR:-target}/release/pgwake" demo

test:
	scripts/build-tools
	cargo test --locked --no-run
	scripts/services run cargo test --locked --no-fail-fast $(SUITE:%=--test %) -- --test-threads=3 $(ONLY)

test-upgrade:
	scripts/build-tools
	cargo test --locked --test upgrade --no-run
	released="$$(scripts/released-bin)" && PGWAKE_TEST_RELEASED="$$released" \
		scripts/services run cargo test --locked --test upgrade -- --test-threads=3 $(ONLY)

test-regress:
	scripts/build-tools
	cargo test --locked --test regress --no-run
	suite="$$(scripts/regress-sql)" && PGWAKE_TEST_REGRESS="$$suite" \
		scripts/services run cargo test --locked --test regress -- --nocapture --test-threads=1 $(ONLY)

lint:
	scripts/build-tools
	cargo fmt --check
	scripts/check-width
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --test upgrade --test regress -- -D warnings
	cargo check --locked

FAULTS = 500
soak:
	scripts/build-tools
	cargo test --locked --no-run
	PGWAKE_SOAK_FAULTS=$(FAULTS) scripts/services run cargo test --locked --test pipeline -- --nocapture soak::

CHANGES = 100
soak-changes:
	scripts/build-tools
	cargo test --locked --no-run
	PGWAKE_SOAK_CHANGES=$(CHANGES) scripts/services run cargo test --locked --test pipeline -- --nocapture soak_changes::

fuzz:
	scripts/fuzz

bench:
	scripts/build-tools
	cargo bench --locked --bench pipeline --no-run
	scripts/services run cargo bench --locked --bench pipeline -- $(ONLY)

services:
	scripts/services start

services-stop:
	scripts/services stop
