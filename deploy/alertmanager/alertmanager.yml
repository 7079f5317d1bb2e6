# One incident pages once: see docs/observability.md.

# Nobody is told anything until you give these a destination, such as
#     webhook_configs: [{url: "https://pager.example.org/hook"}]
receivers:
  - name: page
  - name: ticket
  - name: watchdog
  - name: nobody

route:
  receiver: ticket
  group_by: [alertname]
  # Long enough for a critical or fleet-wide alert to arrive and stand in for a warning.
  group_wait: 1m
  group_interval: 1m
  repeat_interval: 12h
  routes:
    - matchers: [alertname="KalmonWatchdog"]
      receiver: watchdog
      repeat_interval: 1m
    - matchers: [severity="info"]
      receiver: nobody
    - matchers: [source="kalmon", severity="critical"]
      receiver: page
      group_by: [monitor, entity]
      group_wait: 5s
      repeat_interval: 4h
      routes:
        # Every feeder of a grid sees the same frequency.
        - matchers: [alertname="FrequencyExcursionCritical"]
          group_by: [monitor, alertname]
    - matchers: [source="kalmon"]
      group_by: [monitor, entity]
    - matchers: [scope="fleet"]
      group_by: [monitor, alertname]
    - matchers: [severity="critical"]
      receiver: page
      group_wait: 30s
      repeat_interval: 4h

inhibit_rules:
  # Whoever attends to an entity needs no more warnings about it, unless it falls silent.
  - source_matchers: [source="kalmon", severity="critical"]
    target_matchers: [source="kalmon", severity="warning", alertname!="Silent"]
    equal: [monitor, entity]
  # A fleet-wide warning has the name of the rule that it sums up.
  - source_matchers: [scope="fleet"]
    target_matchers: [source="kalmon", severity="warning"]
    equal: [monitor, alertname]
  - source_matchers: [scope="service", severity="critical"]
    target_matchers: [scope="service", severity="warning"]
    equal: [monitor, alertname]
  # A service that is down explains what follows from it.
  - source_matchers: [alertname="KalmonServiceDown", service="worker"]
    target_matchers:
      - alertname=~"Kalmon(InstanceDown|MonitorUnserved|Lagging|CheckpointStale|Recovering)"
  - source_matchers: [alertname="KalmonServiceDown", service="notifier"]
    target_matchers: [alertname=~"Kalmon(InstanceDown|NotifierFailing)"]
