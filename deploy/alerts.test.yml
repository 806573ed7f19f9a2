# promtool test rules deploy/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: each alert fires for the sick instance, and none for the sound one or a first copy
    interval: 1m
    input_series:
      - { series: 'up{job="pgwake",instance="sick"}', values: 0x70 }
      - { series: 'pgwake_ready{instance="sick"}', values: 0x70 }
      - { series: 'pgwake_stage_lag_seconds{instance="sick",stage="feed"}', values: 0+60x70 }
      - { series: 'pgwake_slot_wal_held_bytes{instance="sick"}', values: 2e10x70 }
      - { series: 'pgwake_slot_wal_safe_bytes{instance="sick"}', values: 1e9x70 }
      - { series: 'pgwake_source_oldest_transaction_seconds{instance="sick"}', values: 0+60x70 }
      - { series: 'pgwake_stale_tables{instance="sick"}', values: 1x70 }
      - { series: 'pgwake_topics_behind{instance="sick"}', values: 1x70 }
      - { series: 'pgwake_verify_differences{instance="sick",kind="extra"}', values: 1x70 }
      - { series: 'pgwake_verify_failed_tables{instance="sick"}', values: 0x70 }
      - { series: 'pgwake_source_xid_age{instance="sick"}', values: 1.2e9x70 }
      - { series: 'pgwake_stage_state{instance="sick",stage="feed",state="halted",cause="precondition"}', values: 1x70 }
      - { series: 'pgwake_stage_state{instance="sick",stage="apply",state="paused"}', values: 1x70 }
      - { series: 'pgwake_journal_full{instance="sick"}', values: 1x70 }
      - { series: 'pgwake_stage_state{instance="sound",stage="feed",state="running"}', values: 1x70 }
      - { series: 'pgwake_stage_state{instance="sound",stage="apply",state="retrying",cause="unavailable"}', values: 1x70 }
      - { series: 'pgwake_journal_full{instance="sound"}', values: 0x70 }
      - { series: 'up{job="pgwake",instance="sound"}', values: 1x70 }
      - { series: 'pgwake_ready{instance="sound"}', values: 1x70 }
      - { series: 'pgwake_stage_lag_seconds{instance="sound",stage="feed"}', values: 1x70 }
      - { series: 'pgwake_slot_wal_held_bytes{instance="sound"}', values: 1e6x70 }
      - { series: 'pgwake_slot_wal_safe_bytes{instance="sound"}', values: 1e9x70 }
      - { series: 'pgwake_topics_behind{instance="sound"}', values: 0x70 }
      - { series: 'pgwake_verify_differences{instance="sound",kind="extra"}', values: 0x70 }
      - { series: 'pgwake_verify_failed_tables{instance="sound"}', values: 0x70 }
      - { series: 'pgwake_ready{instance="new"}', values: 0x70 }
      - { series: 'pgwake_state{instance="new",state="copying"}', values: 1x70 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - { labels: '{instance="sick"}', value: 13 }
  - name: dead letters fire for their own stage, until they are sent
    interval: 1m
    input_series:
      - { series: 'pgwake_dead_letters{stage="feed"}', values: 0 2 2 0 }
      - { series: 'pgwake_dead_letters{stage="apply"}', values: 0x3 }
    promql_expr_test:
      - expr: count by (alertname, stage) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="PgwakeDeadLetters",stage="feed"}', value: 1 }
      - expr: ALERTS
        eval_time: 3m
        exp_samples: []
