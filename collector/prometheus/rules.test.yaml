# promtool test rules collector/prometheus/rules.test.yaml
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: spend is summed over stages, and clears
    interval: 1m
    input_series:
      - series: otel_koji_cost_usd_total{job="k", agent="a", stage="x"}
        values: 0+0.125x120 15x120
      - series: otel_koji_cost_usd_total{job="k", agent="a", stage="y"}
        values: 0+0.125x120 15x120
      - series: otel_koji_cost_usd_total{job="k", agent="thrifty", stage="x"}
        values: 0+0.125x240
    alert_rule_test:
      - {eval_time: 30m, alertname: KojiSpendHigh, exp_alerts: []}
      - eval_time: 2h
        alertname: KojiSpendHigh
        exp_alerts:
          - exp_labels: {job: k, agent: a, severity: warning}
            exp_annotations:
              summary: a spent $15.00 in the last hour
      - {eval_time: 3h, alertname: KojiSpendHigh, exp_alerts: []}

  - name: a new agent's first dollars count
    interval: 1m
    input_series:
      - series: otel_koji_cost_usd_total{job="k", agent="old"}
        values: 500x180
      - series: otel_koji_cost_usd_total{job="k", agent="new"}
        values: _x90 40x90
    alert_rule_test:
      - {eval_time: 30m, alertname: KojiSpendHigh, exp_alerts: []}
      - eval_time: 95m
        alertname: KojiSpendHigh
        exp_alerts:
          - exp_labels: {job: k, agent: new, severity: warning}
            exp_annotations:
              summary: new spent $40.00 in the last hour
      - {eval_time: 160m, alertname: KojiSpendHigh, exp_alerts: []}

  - name: a new stage is a surge, since it had no spend before
    interval: 1m
    input_series:
      - series: otel_koji_cost_usd_total{job="k", agent="a", stage="steady"}
        values: 0+0.03125x1560
      - series: otel_koji_cost_usd_total{job="k", agent="a", stage="new"}
        values: _x1500 0.1+0.1x60
    alert_rule_test:
      - eval_time: 1529m
        alertname: KojiStageSpendSurge
        exp_alerts:
          - exp_labels: {job: k, agent: a, stage: new, severity: warning}
            exp_annotations:
              summary: Stage new of a spent $3.00 in the last hour, over three times its usual

  - name: the first series of a collector that was started minutes ago count whole
    interval: 1m
    input_series:
      - series: up{job="k", instance="one"}
        values: 1x30
      - series: otel_koji_pending_bytes{job="k", instance="one"}
        values: 0x30
      - series: otel_koji_unpriced_calls_total{job="k", instance="one", model="mine"}
        values: _x10 1x20
      - series: otel_koji_run_duration_seconds_count{job="k", instance="one", agent="a"}
        values: _x10 20x20
      - series: otel_koji_run_failures_total{job="k", instance="one", agent="a"}
        values: _x10 20x20
    alert_rule_test:
      - eval_time: 16m
        alertname: KojiModelUnpriced
        exp_alerts:
          - exp_labels: {job: k, model: mine, severity: info}
            exp_annotations:
              summary: mine has no price, so the spend alerts leave it out
      - eval_time: 16m
        alertname: KojiRunsFailing
        exp_alerts:
          - exp_labels: {job: k, agent: a, severity: critical}
            exp_annotations:
              summary: 100% of the runs of a fail

  - name: old totals are no rise when Prometheus first scrapes them
    interval: 1m
    input_series:
      - series: up{job="k", instance="one"}
        values: _x10 0x4 1x20
      - series: otel_koji_pending_bytes{job="k", instance="one"}
        values: _x15 0x20
      - series: otel_koji_cost_usd_total{job="k", instance="one", agent="a"}
        values: _x15 900x20
    alert_rule_test:
      - {eval_time: 25m, alertname: KojiSpendHigh, exp_alerts: []}

  - name: a collector that takes over brings no rise with it
    interval: 1m
    input_series:
      - series: otel_koji_cost_usd_total{job="k", agent="a", instance="one"}
        values: 900+0.01x60 stale
      - series: otel_koji_cost_usd_total{job="k", agent="a", instance="two", term="1"}
        values: _x61 900.61+0.01x60
    alert_rule_test:
      - {eval_time: 90m, alertname: KojiSpendHigh, exp_alerts: []}

  - name: requests that fail before they make a run
    interval: 1m
    input_series:
      - series: otel_koji_failed_early{job="k", agent="a"}
        values: 3x9 40x14 stale
    alert_rule_test:
      - {eval_time: 5m, alertname: KojiRequestsFailingEarly, exp_alerts: []}
      - eval_time: 12m
        alertname: KojiRequestsFailingEarly
        exp_alerts:
          - exp_labels: {job: k, agent: a, severity: critical}
            exp_annotations:
              summary: 40 requests of a failed before any stage or model call in the last 15 minutes
      - {eval_time: 30m, alertname: KojiRequestsFailingEarly, exp_alerts: []}

  - name: a surge is measured against the day before
    interval: 1m
    input_series:
      - series: otel_koji_cost_usd_total{job="k", agent="a", stage="x"}
        values: 0+0.03125x1600 50.25+0.25x120
      - series: otel_koji_cost_usd_total{job="k", agent="a", stage="steady"}
        values: 0+0.25x1720
    alert_rule_test:
      - {eval_time: 2h, alertname: KojiStageSpendSurge, exp_alerts: []}
      - {eval_time: 26h, alertname: KojiStageSpendSurge, exp_alerts: []}
      - eval_time: 28h
        alertname: KojiStageSpendSurge
        exp_alerts:
          - exp_labels: {job: k, agent: a, stage: x, severity: warning}
            exp_annotations:
              summary: Stage x of a spent $15.00 in the last hour, over three times its usual

  - name: failures need enough runs
    interval: 1m
    input_series:
      - series: otel_koji_run_duration_seconds_count{job="k", agent="a"}
        values: 0+4x60
      - series: otel_koji_run_failures_total{job="k", agent="a"}
        values: 0x20 1+1x40
      - series: otel_koji_run_duration_seconds_count{job="k", agent="rare"}
        values: 0x35 2x25
      - series: otel_koji_run_failures_total{job="k", agent="rare"}
        values: 0x35 2x25
      - series: otel_koji_stage_duration_seconds_count{job="k", agent="a", stage="x"}
        values: 0+4x60
      - series: otel_koji_stage_failures_total{job="k", agent="a", stage="x"}
        values: 0x20 1+1x40
    alert_rule_test:
      - {eval_time: 20m, alertname: KojiRunsFailing, exp_alerts: []}
      - {eval_time: 20m, alertname: KojiStageFailing, exp_alerts: []}
      - eval_time: 45m
        alertname: KojiRunsFailing
        exp_alerts:
          - exp_labels: {job: k, agent: a, severity: critical}
            exp_annotations:
              summary: 25% of the runs of a fail
      - eval_time: 45m
        alertname: KojiStageFailing
        exp_alerts:
          - exp_labels: {job: k, agent: a, stage: x, severity: warning}
            exp_annotations:
              summary: Stage x of a fails 25% of the time

  - name: slow runs and stages
    interval: 1m
    input_series:
      - series: otel_koji_run_duration_seconds_bucket{job="k", agent="a", le="10.0"}
        values: 0+2x20 40x40
      - series: otel_koji_run_duration_seconds_bucket{job="k", agent="a", le="30.0"}
        values: 0+2x20 40x40
      - series: otel_koji_run_duration_seconds_bucket{job="k", agent="a", le="60.0"}
        values: 0+2x60
      - series: otel_koji_run_duration_seconds_bucket{job="k", agent="a", le="+Inf"}
        values: 0+2x60
      - series: otel_koji_run_duration_seconds_count{job="k", agent="a"}
        values: 0+2x60
      - series: otel_koji_stage_duration_seconds_bucket{job="k", agent="a", stage="x", le="10.0"}
        values: 0+2x20 40x40
      - series: otel_koji_stage_duration_seconds_bucket{job="k", agent="a", stage="x", le="30.0"}
        values: 0+2x20 40x40
      - series: otel_koji_stage_duration_seconds_bucket{job="k", agent="a", stage="x", le="60.0"}
        values: 0+2x60
      - series: otel_koji_stage_duration_seconds_bucket{job="k", agent="a", stage="x", le="+Inf"}
        values: 0+2x60
      - series: otel_koji_stage_duration_seconds_count{job="k", agent="a", stage="x"}
        values: 0+2x60
    alert_rule_test:
      - {eval_time: 20m, alertname: KojiRunsSlow, exp_alerts: []}
      - {eval_time: 20m, alertname: KojiStageSlow, exp_alerts: []}
      - eval_time: 45m
        alertname: KojiRunsSlow
        exp_alerts:
          - exp_labels: {job: k, agent: a, severity: warning}
            exp_annotations:
              summary: The p95 latency of a is 58.5s
      - eval_time: 45m
        alertname: KojiStageSlow
        exp_alerts:
          - exp_labels: {job: k, agent: a, stage: x, severity: warning}
            exp_annotations:
              summary: The p95 of stage x of a is 58.5s

  - name: a model with no price
    interval: 1m
    input_series:
      - series: otel_koji_unpriced_calls_total{job="k", model="mine"}
        values: 0x10 3x90
      - series: otel_koji_unpriced_calls_total{job="k", model="gpt-4o"}
        values: 0x100
    alert_rule_test:
      - eval_time: 20m
        alertname: KojiModelUnpriced
        exp_alerts:
          - exp_labels: {job: k, model: mine, severity: info}
            exp_annotations:
              summary: mine has no price, so the spend alerts leave it out
      - {eval_time: 90m, alertname: KojiModelUnpriced, exp_alerts: []}

  - name: the collector, its store and its destinations
    interval: 1m
    input_series:
      - series: up{job="k", instance="one"}
        values: 1x30 0x30
      - series: up{job="other", instance="db"}
        values: 0x60
      - series: otel_koji_pending_bytes{job="k", instance="one"}
        values: 0x30 stale
      - series: otel_koji_store_errors_total{job="k", instance="two"}
        values: 0x20 1+1x40
      - series: otel_koji_backlog{job="k", destination="stuck"}
        values: 7x60
      - series: otel_koji_backlog{job="k", destination="busy"}
        values: 7x60
      - series: otel_koji_delivered_total{job="k", destination="busy"}
        values: 0+5x60
    alert_rule_test:
      - {eval_time: 20m, alertname: KojiCollectorDown, exp_alerts: []}
      - {eval_time: 20m, alertname: KojiStoreFailing, exp_alerts: []}
      - {eval_time: 5m, alertname: KojiDeliveryStalled, exp_alerts: []}
      - eval_time: 45m
        alertname: KojiCollectorDown
        exp_alerts:
          - exp_labels: {job: k, instance: one, severity: critical}
            exp_annotations:
              summary: The collector at one cannot be scraped
      - eval_time: 45m
        alertname: KojiStoreFailing
        exp_alerts:
          - exp_labels: {job: k, instance: two, severity: critical}
            exp_annotations:
              summary: The collector at two cannot write to its store
      - eval_time: 45m
        alertname: KojiDeliveryStalled
        exp_alerts:
          - exp_labels: {job: k, destination: stuck, severity: warning}
            exp_annotations:
              summary: 7 entries wait for stuck, which takes none
