# Written by `kalmon dashboards`, which overwrites edits.
groups:
- name: kalmon-service
  rules:
  - alert: KalmonServiceDown
    expr: absent(kalmon_ready{service="worker"} == 1)
    for: 2m
    labels:
      severity: critical
      scope: service
      service: worker
    annotations:
      summary: No worker is ready, so alerts may not reach anyone
      runbook_url: docs/runbooks.md#kalmonservicedown
  - alert: KalmonServiceDown
    expr: absent(kalmon_ready{service="notifier"} == 1)
    for: 2m
    labels:
      severity: critical
      scope: service
      service: notifier
    annotations:
      summary: No notifier is ready, so alerts may not reach anyone
      runbook_url: docs/runbooks.md#kalmonservicedown
  - alert: KalmonInstanceDown
    expr: min by (job, instance) (kalmon_ready or up{job=~".*kalmon.*"}) == 0
    for: 5m
    labels:
      severity: warning
      scope: service
    annotations:
      summary: '{{ $labels.job }} at {{ $labels.instance }} is down or not ready'
      runbook_url: docs/runbooks.md#kalmoninstancedown
  - alert: KalmonWatchdog
    expr: vector(1)
    labels:
      severity: none
      scope: service
    annotations:
      summary: Always fires, to show that alerting works
      runbook_url: docs/runbooks.md#kalmonwatchdog
  - alert: KalmonLagging
    expr: sum by (monitor) (kalmon_consumer_lag_records) > 60 * sum by (monitor) (rate(kalmon_readings_total[5m]))
    for: 5m
    labels:
      severity: warning
      scope: service
    annotations:
      summary: '{{ $labels.monitor }} is over 60 s behind, with {{ $value }} records waiting'
      runbook_url: docs/runbooks.md#kalmonlagging
  - alert: KalmonLagging
    expr: sum by (monitor) (kalmon_consumer_lag_records) > 600 * sum by (monitor) (rate(kalmon_readings_total[5m]))
    for: 5m
    labels:
      severity: critical
      scope: service
    annotations:
      summary: '{{ $labels.monitor }} is over 600 s behind, with {{ $value }} records waiting'
      runbook_url: docs/runbooks.md#kalmonlagging
  - alert: KalmonCheckpointStale
    expr: max by (monitor) (kalmon_checkpoint_age_seconds) > 600
    labels:
      severity: warning
      scope: service
    annotations:
      summary: '{{ $labels.monitor }} has had no checkpoint for {{ $value | humanizeDuration }}'
      runbook_url: docs/runbooks.md#kalmoncheckpointstale
  - alert: KalmonRecovering
    expr: sum by (monitor) (increase(kalmon_recoveries_total[15m])) > 5
    for: 5m
    labels:
      severity: warning
      scope: service
    annotations:
      summary: '{{ $labels.monitor }} keeps failing and rebuilding its partitions'
      runbook_url: docs/runbooks.md#kalmonrecovering
  - alert: KalmonStateLost
    expr: sum by (monitor, cause) ((kalmon_lost_states_total unless kalmon_lost_states_total offset
      1h) or increase(kalmon_lost_states_total[1h])) > 0
    labels:
      severity: warning
      scope: service
    annotations:
      summary: Entities of {{ $labels.monitor }} have started afresh ({{ $labels.cause }})
      runbook_url: docs/runbooks.md#kalmonstatelost
  - alert: KalmonDeadLetters
    expr: sum by (monitor, reason) (rate(kalmon_dead_letters_total[15m])) > on (monitor) group_left
      () 0.01 * sum by (monitor) (rate(kalmon_readings_total[15m])) or sum by (monitor, reason) (rate(kalmon_dead_letters_total{reason=~"monitor_error|too_many_entities"}[15m]))
      > 0
    for: 5m
    labels:
      severity: warning
      scope: service
    annotations:
      summary: Records of {{ $labels.monitor }} are becoming dead letters ({{ $labels.reason }})
      runbook_url: docs/runbooks.md#kalmondeadletters
  - alert: KalmonFilterInconsistent
    expr: 1 - sum by (monitor) (rate(kalmon_filter_normalised_innovation_bucket{le="6.63"}[1h])) /
      sum by (monitor) (rate(kalmon_filter_normalised_innovation_count[1h])) > 0.1 and sum by (monitor)
      (increase(kalmon_filter_normalised_innovation_count[1h])) >= 200
    for: 30m
    labels:
      severity: warning
      scope: service
    annotations:
      summary: '{{ $value | humanizePercentage }} of the readings of {{ $labels.monitor }} surprise
        its filter: its bands are too narrow'
      runbook_url: docs/runbooks.md#kalmonfilterinconsistent
  - alert: KalmonNotifierFailing
    expr: sum by (alertmanager) (rate(kalmon_notifier_deliveries_total{outcome="failed"}[2m])) > 0
      unless sum by (alertmanager) (rate(kalmon_notifier_deliveries_total{outcome="ok"}[2m])) > 0
    for: 5m
    labels:
      severity: warning
      scope: service
    annotations:
      summary: The notifier cannot deliver to {{ $labels.alertmanager }}
      runbook_url: docs/runbooks.md#kalmonnotifierfailing
  - alert: KalmonNotifierFailing
    expr: sum (rate(kalmon_notifier_deliveries_total{outcome="failed"}[2m])) > 0 unless sum (rate(kalmon_notifier_deliveries_total{outcome="ok"}[2m]))
      > 0
    for: 3m
    labels:
      severity: critical
      scope: service
    annotations:
      summary: The notifier cannot deliver to any Alertmanager
      runbook_url: docs/runbooks.md#kalmonnotifierfailing
