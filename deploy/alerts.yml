# Prometheus rules. They take the scrape job to be named pgwake.
groups:
  - name: pgwake
    rules:
      - alert: PgwakeDown
        expr: up{job="pgwake"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: pgwake has halted or stopped, and its slot keeps WAL. Run pgwake status.
      - alert: PgwakeNotReady
        expr: pgwake_ready == 0 unless on (job, instance) pgwake_state{state="copying"}
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The source is away, or a stage stands still. See /readyz and the log.
      - alert: PgwakeStageHalted
        expr: max without (cause) (pgwake_stage_state{state="halted"}) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.stage }} has halted and is parked. pgwake status has the cause and the remedy."
      - alert: PgwakeStagePaused
        expr: pgwake_stage_state{state="paused"} == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.stage }} has been paused or detached for an hour. Run pgwake resume {{ $labels.stage }}."
      - alert: PgwakeJournalFull
        expr: pgwake_journal_full == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A stage that is not running has filled the journal, and the slot keeps WAL. Resume or detach it.
      - alert: PgwakeLagging
        expr: pgwake_stage_lag_seconds > 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.stage }} is more than five minutes behind."
      - alert: PgwakeSlotHoldsWal
        expr: pgwake_slot_wal_held_bytes > 10 * 1024 ^ 3
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The slot holds over 10 GiB of WAL. Look for lag, or an old transaction.
      - alert: PgwakeSlotNearlyLost
        expr: pgwake_slot_wal_safe_bytes < pgwake_slot_wal_held_bytes / 4
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The slot has used four fifths of max_slot_wal_keep_size.
      - alert: PgwakeOldTransaction
        expr: pgwake_source_oldest_transaction_seconds > 3600
        labels: { severity: warning }
        annotations:
          summary: A transaction has been open for an hour, and holds vacuum back. pgwake status names it.
      - alert: PgwakeTableStale
        expr: pgwake_stale_tables > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: A table has been stale for an hour. pgwake status says why.
      - alert: PgwakeTopicBehind
        expr: pgwake_topics_behind > 0
        labels: { severity: critical }
        annotations:
          summary: A topic lacks records that Kafka lost or that pgwake withheld. pgwake status says why, and what to backfill.
      - alert: PgwakeDeadLetters
        expr: pgwake_dead_letters > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.stage }} has gone on without {{ $value }} changes. Run pgwake dead-letters."
      - alert: PgwakeReplicaDiffers
        expr: sum without (kind) (pgwake_verify_differences) + pgwake_verify_failed_tables > 0
        labels: { severity: critical }
        annotations:
          summary: The last verification found differences or failed. Run pgwake verify --repair.
      - alert: PgwakeSourceWraparound
        expr: pgwake_source_xid_age > 1e9 or pgwake_source_multixact_age > 1e9
        labels: { severity: critical }
        annotations:
          summary: The source is half way to wraparound. pgwake status says whether our slot is the cause.
