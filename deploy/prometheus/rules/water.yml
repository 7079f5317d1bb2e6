# Written by `kalmon dashboards`, which overwrites edits.
groups:
- name: kalmon-water
  rules:
  - alert: KalmonMonitorUnserved
    expr: absent(kalmon_checkpoint_age_seconds{monitor="water"})
    for: 5m
    labels:
      severity: critical
      scope: service
    annotations:
      summary: No worker processes the readings of water
      runbook_url: docs/runbooks.md#kalmonmonitorunserved
  - alert: LowOxygen
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="water", rule="LowOxygen"}) >= 10) / sum
      by (monitor) (kalmon_entities{monitor="water"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: LowOxygen fires for {{ $value | humanizePercentage }} of the water fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
  - alert: LowOxygenForecast
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="water", rule="LowOxygenForecast"}) >= 10)
      / sum by (monitor) (kalmon_entities{monitor="water"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: LowOxygenForecast fires for {{ $value | humanizePercentage }} of the water fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
  - alert: HighBod
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="water", rule="HighBod"}) >= 10) / sum by
      (monitor) (kalmon_entities{monitor="water"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: HighBod fires for {{ $value | humanizePercentage }} of the water fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
  - alert: SensorFault
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="water", rule="SensorFault"}) >= 10) / sum
      by (monitor) (kalmon_entities{monitor="water"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: SensorFault fires for {{ $value | humanizePercentage }} of the water fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
  - alert: Silent
    expr: (sum by (monitor) (kalmon_firing_alerts{monitor="water", rule="Silent"}) >= 10) / sum by
      (monitor) (kalmon_entities{monitor="water"}) >= 0.25
    keep_firing_for: 5m
    labels:
      severity: warning
      scope: fleet
    annotations:
      summary: Silent fires for {{ $value | humanizePercentage }} of the water fleet
      runbook_url: docs/runbooks.md#fleet-wide-warnings
