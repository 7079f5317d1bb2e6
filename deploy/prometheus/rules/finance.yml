# Written by `kalmon dashboards`, which overwrites edits.
groups:
- name: kalmon-finance
  rules:
  - alert: KalmonMonitorUnserved
    expr: absent(kalmon_checkpoint_age_seconds{monitor="finance"})
    for: 5m
    labels:
      severity: critical
      scope: service
    annotations:
      summary: No worker processes the readings of finance
      runbook_url: docs/runbooks.md#kalmonmonitorunserved
  - alert: FinancialDistressWarning
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="finance", rule="FinancialDistressWarning"})
      >= 10) / sum by (monitor) (kalmon_entities{monitor="finance"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: FinancialDistressWarning fires for {{ $value | humanizePercentage }} of the finance
        fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
  - alert: Silent
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="finance", rule="Silent"}) >= 10) / sum
      by (monitor) (kalmon_entities{monitor="finance"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: Silent fires for {{ $value | humanizePercentage }} of the finance fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
