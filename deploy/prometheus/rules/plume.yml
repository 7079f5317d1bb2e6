# Written by `kalmon dashboards`, which overwrites edits.
groups:
- name: kalmon-plume
  rules:
  - alert: KalmonMonitorUnserved
    expr: absent(kalmon_checkpoint_age_seconds{monitor="plume"})
    for: 5m
    labels:
      severity: critical
      scope: service
    annotations:
      summary: No worker processes the readings of plume
      runbook_url: docs/runbooks.md#kalmonmonitorunserved
  - alert: PlumeLimitLikely
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="plume", rule="PlumeLimitLikely"}) >= 10)
      / sum by (monitor) (kalmon_entities{monitor="plume"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: PlumeLimitLikely fires for {{ $value | humanizePercentage }} of the plume fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
