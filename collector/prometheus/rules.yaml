# Prometheus alert rules for otel-koji. The thresholds are starting points: set your own.
# Each rule keeps `job`, since a job scrapes with one key and so stands for one tenant.
groups:
  - name: otel-koji-pipelines
    rules:
      # `increase` misses a series' first sample, and a new agent, stage or model is a new series.
      # So a series counts whole if it is new: it has no sample from before the window, and fewer
      # within it than its collector has scrapes. That leaves out the totals that a collector
      # brings when it is first scraped, or when it takes over the reporting under a new `term`.
      - record: otel_koji:scrapes:count1h
        expr: |
          sum_over_time(up[1h]) and on (job, instance) otel_koji_pending_bytes
          or on (job, instance, term) max by (job, instance, term) (
            count_over_time(otel_koji_cost_usd_total[1h])
            or count_over_time(otel_koji_unpriced_calls_total[1h])
            or count_over_time(otel_koji_run_duration_seconds_count[1h])
          )
      - record: otel_koji:scrapes:count15m
        expr: |
          sum_over_time(up[15m]) and on (job, instance) otel_koji_pending_bytes
          or on (job, instance, term) max by (job, instance, term) (
            count_over_time(otel_koji_cost_usd_total[15m])
            or count_over_time(otel_koji_unpriced_calls_total[15m])
            or count_over_time(otel_koji_run_duration_seconds_count[15m])
          )
      - record: otel_koji:cost_usd:increase1h
        expr: |
          sum by (job, agent, stage) (
            otel_koji_cost_usd_total
            unless last_over_time(otel_koji_cost_usd_total[1d] offset 1h)
            and count_over_time(otel_koji_cost_usd_total[1h])
              < on (job, instance, term) group_left otel_koji:scrapes:count1h
            or increase(otel_koji_cost_usd_total[1h])
          )
      - record: otel_koji:unpriced_calls:increase1h
        expr: |
          sum by (job, model) (
            otel_koji_unpriced_calls_total
            unless last_over_time(otel_koji_unpriced_calls_total[1d] offset 1h)
            and count_over_time(otel_koji_unpriced_calls_total[1h])
              < on (job, instance, term) group_left otel_koji:scrapes:count1h
            or increase(otel_koji_unpriced_calls_total[1h])
          )
      - record: otel_koji:runs:increase15m
        expr: |
          sum by (job, agent) (
            otel_koji_run_duration_seconds_count
            unless last_over_time(otel_koji_run_duration_seconds_count[1d] offset 15m)
            and count_over_time(otel_koji_run_duration_seconds_count[15m])
              < on (job, instance, term) group_left otel_koji:scrapes:count15m
            or increase(otel_koji_run_duration_seconds_count[15m])
          )
      - record: otel_koji:run_failures:increase15m
        expr: |
          sum by (job, agent) (
            otel_koji_run_failures_total
            unless last_over_time(otel_koji_run_failures_total[1d] offset 15m)
            and count_over_time(otel_koji_run_failures_total[15m])
              < on (job, instance, term) group_left otel_koji:scrapes:count15m
            or increase(otel_koji_run_failures_total[15m])
          )
      - record: otel_koji:run_duration_seconds_bucket:increase15m
        expr: |
          sum by (job, agent, le) (
            otel_koji_run_duration_seconds_bucket
            unless last_over_time(otel_koji_run_duration_seconds_bucket[1d] offset 15m)
            and count_over_time(otel_koji_run_duration_seconds_bucket[15m])
              < on (job, instance, term) group_left otel_koji:scrapes:count15m
            or increase(otel_koji_run_duration_seconds_bucket[15m])
          )
      - record: otel_koji:stages:increase15m
        expr: |
          sum by (job, agent, stage) (
            otel_koji_stage_duration_seconds_count
            unless last_over_time(otel_koji_stage_duration_seconds_count[1d] offset 15m)
            and count_over_time(otel_koji_stage_duration_seconds_count[15m])
              < on (job, instance, term) group_left otel_koji:scrapes:count15m
            or increase(otel_koji_stage_duration_seconds_count[15m])
          )
      - record: otel_koji:stage_failures:increase15m
        expr: |
          sum by (job, agent, stage) (
            otel_koji_stage_failures_total
            unless last_over_time(otel_koji_stage_failures_total[1d] offset 15m)
            and count_over_time(otel_koji_stage_failures_total[15m])
              < on (job, instance, term) group_left otel_koji:scrapes:count15m
            or increase(otel_koji_stage_failures_total[15m])
          )
      - record: otel_koji:stage_duration_seconds_bucket:increase15m
        expr: |
          sum by (job, agent, stage, le) (
            otel_koji_stage_duration_seconds_bucket
            unless last_over_time(otel_koji_stage_duration_seconds_bucket[1d] offset 15m)
            and count_over_time(otel_koji_stage_duration_seconds_bucket[15m])
              < on (job, instance, term) group_left otel_koji:scrapes:count15m
            or increase(otel_koji_stage_duration_seconds_bucket[15m])
          )

      - alert: KojiSpendHigh
        expr: sum by (job, agent) (otel_koji:cost_usd:increase1h) > 10
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.agent }} spent ${{ $value | printf "%.2f" }} in the last hour'

      - alert: KojiStageSpendSurge
        # Over $1 an hour, and three times the hourly mean of the day before that hour. A new stage
        # has no mean, so $1 is enough.
        expr: |
          otel_koji:cost_usd:increase1h > 1
          unless otel_koji:cost_usd:increase1h
            <= 3 * sum by (job, agent, stage) (increase(otel_koji_cost_usd_total[1d] offset 1h)) / 24
          and on (job) count by (job) (otel_koji_cost_usd_total offset 1d)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Stage {{ $labels.stage }} of {{ $labels.agent }} spent ${{ $value | printf "%.2f" }}
            in the last hour, over three times its usual

      - alert: KojiRunsFailing
        expr: otel_koji:run_failures:increase15m / (otel_koji:runs:increase15m >= 10) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the runs of {{ $labels.agent }} fail"

      - alert: KojiRequestsFailingEarly
        # These made no run, so the rule above cannot see them.
        expr: max by (job, agent) (otel_koji_failed_early) >= 10
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $value }} requests of {{ $labels.agent }} failed before any stage or model call
            in the last 15 minutes

      - alert: KojiStageFailing
        expr: otel_koji:stage_failures:increase15m / (otel_koji:stages:increase15m >= 10) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Stage {{ $labels.stage }} of {{ $labels.agent }} fails
            {{ $value | humanizePercentage }} of the time

      - alert: KojiRunsSlow
        expr: |
          histogram_quantile(0.95, otel_koji:run_duration_seconds_bucket:increase15m) > 30
          and otel_koji:runs:increase15m >= 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The p95 latency of {{ $labels.agent }} is {{ $value | humanizeDuration }}"

      - alert: KojiStageSlow
        expr: |
          histogram_quantile(0.95, otel_koji:stage_duration_seconds_bucket:increase15m) > 20
          and otel_koji:stages:increase15m >= 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            The p95 of stage {{ $labels.stage }} of {{ $labels.agent }} is
            {{ $value | humanizeDuration }}

      - alert: KojiModelUnpriced
        expr: otel_koji:unpriced_calls:increase1h > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.model }} has no price, so the spend alerts leave it out"

  - name: otel-koji-collector
    rules:
      - alert: KojiCollectorDown
        # Whatever its job is called: a target that was a collector within the last day.
        expr: up == 0 and on (job, instance) last_over_time(otel_koji_pending_bytes[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The collector at {{ $labels.instance }} cannot be scraped"

      - alert: KojiStoreFailing
        expr: increase(otel_koji_store_errors_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The collector at {{ $labels.instance }} cannot write to its store"

      - alert: KojiDeliveryStalled
        expr: |
          max by (job, destination) (otel_koji_backlog) > 0
          unless sum by (job, destination) (increase(otel_koji_delivered_total[10m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} entries wait for {{ $labels.destination }}, which takes none"
