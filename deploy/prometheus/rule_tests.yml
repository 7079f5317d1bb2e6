# promtool test rules deploy/prometheus/rule_tests.yml
# Samples are a minute apart. Each case has a series that fires and one, close to it, that must not.
rule_files: [rules/service.yml, rules/thermal.yml]
evaluation_interval: 1m

tests:
  - name: one ready worker is enough, and an absent or unready service is down
    interval: 1m
    input_series:
      - {series: 'kalmon_ready{service="worker", job="kalmon-worker", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="kalmon-worker", instance="a"}', values: 1x10 0x20}
      - {series: 'kalmon_ready{service="worker", job="kalmon-worker", instance="b"}', values: 0x30}
      - {series: 'up{job="kalmon-worker", instance="b"}', values: 1x30}
      - {series: 'kalmon_ready{service="notifier", job="kalmon-notifier", instance="c"}', values: 1x3 0 1x25}
      - {series: 'up{job="another", instance="d"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: KalmonServiceDown}
      - {eval_time: 12m, alertname: KalmonServiceDown}
      - eval_time: 13m
        alertname: KalmonServiceDown
        exp_alerts:
          - exp_labels: {severity: critical, scope: service, service: worker}
            exp_annotations:
              summary: No worker is ready, so alerts may not reach anyone
              runbook_url: docs/runbooks.md#kalmonservicedown
    promql_expr_test:
      - eval_time: 20m
        expr: count by (instance) (ALERTS{alertname="KalmonInstanceDown", alertstate="firing"})
        exp_samples: [{labels: '{instance="a"}', value: 1}, {labels: '{instance="b"}', value: 1}]

  - name: with no Kalmon at all, everything that should be there is missed
    interval: 1m
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname, service, monitor) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="KalmonServiceDown", service="worker"}', value: 1}
          - {labels: '{alertname="KalmonServiceDown", service="notifier"}', value: 1}
          - {labels: '{alertname="KalmonMonitorUnserved", monitor="thermal"}', value: 1}
          - {labels: '{alertname="KalmonWatchdog"}', value: 1}

  - name: lag is judged by how long it takes to work off
    interval: 1m
    input_series:
      - {series: 'kalmon_consumer_lag_records{monitor="busy", partition="0"}', values: 50000x20}
      - {series: 'kalmon_readings_total{monitor="busy"}', values: 0+60000x20}
      - {series: 'kalmon_consumer_lag_records{monitor="slow", partition="0"}', values: 400x20}
      - {series: 'kalmon_consumer_lag_records{monitor="slow", partition="1"}', values: 400x20}
      - {series: 'kalmon_readings_total{monitor="slow"}', values: 0+600x20}
      - {series: 'kalmon_consumer_lag_records{monitor="stuck", partition="0"}', values: 3x20}
      - {series: 'kalmon_readings_total{monitor="stuck"}', values: 7x20}
      - {series: 'kalmon_consumer_lag_records{monitor="idle", partition="0"}', values: 0x20}
      - {series: 'kalmon_readings_total{monitor="idle"}', values: 7x20}
    promql_expr_test:
      - eval_time: 15m
        expr: count by (monitor, severity) (ALERTS{alertname="KalmonLagging", alertstate="firing"})
        exp_samples:
          - {labels: '{monitor="slow", severity="warning"}', value: 1}
          - {labels: '{monitor="stuck", severity="warning"}', value: 1}
          - {labels: '{monitor="stuck", severity="critical"}', value: 1}

  - name: checkpoints and recoveries
    interval: 1m
    input_series:
      - {series: 'kalmon_checkpoint_age_seconds{monitor="thermal", partition="0"}', values: 60x20}
      - {series: 'kalmon_checkpoint_age_seconds{monitor="water", partition="0"}', values: 0+60x20}
      - {series: 'kalmon_recoveries_total{monitor="thermal"}', values: 0x8 4x11}
      - {series: 'kalmon_recoveries_total{monitor="water"}', values: 0+1x20}
    alert_rule_test:
      - {eval_time: 20m, alertname: KalmonMonitorUnserved}
      - eval_time: 20m
        alertname: KalmonCheckpointStale
        exp_alerts:
          - exp_labels: {severity: warning, scope: service, monitor: water}
            exp_annotations:
              summary: water has had no checkpoint for 20m 0s
              runbook_url: docs/runbooks.md#kalmoncheckpointstale
    promql_expr_test:
      - eval_time: 20m
        expr: count by (monitor) (ALERTS{alertname="KalmonRecovering", alertstate="firing"})
        exp_samples: [{labels: '{monitor="water"}', value: 1}]

  - name: lost state is told for an hour, even if it was lost before the first scrape
    interval: 1m
    input_series:
      - {series: 'kalmon_lost_states_total{monitor="thermal", cause="corrupt"}', values: 3x100}
      - {series: 'kalmon_lost_states_total{monitor="thermal", cause="retention"}', values: 0x80 1x19}
    promql_expr_test:
      - eval_time: 5m
        expr: count by (cause) (ALERTS{alertname="KalmonStateLost", alertstate="firing"})
        exp_samples: [{labels: '{cause="corrupt"}', value: 1}]
      - eval_time: 90m
        expr: count by (cause) (ALERTS{alertname="KalmonStateLost", alertstate="firing"})
        exp_samples: [{labels: '{cause="retention"}', value: 1}]

  - name: a few bad records pass, but none that Kalmon itself failed on
    interval: 1m
    input_series:
      - {series: 'kalmon_readings_total{monitor="thermal"}', values: 0+1000x20}
      - {series: 'kalmon_dead_letters_total{monitor="thermal", reason="late"}', values: 0+5x20}
      - {series: 'kalmon_dead_letters_total{monitor="thermal", reason="bad_time"}', values: 0+20x20}
      - {series: 'kalmon_dead_letters_total{monitor="thermal", reason="monitor_error"}', values: 0x9 1x10}
      - {series: 'kalmon_readings_total{monitor="water"}', values: 0x20}
      - {series: 'kalmon_dead_letters_total{monitor="water", reason="undecodable"}', values: 0+1x20}
      - {series: 'kalmon_dead_letters_total{monitor="water", reason="future"}', values: 0x20}
    promql_expr_test:
      - eval_time: 20m
        expr: count by (reason) (ALERTS{alertname="KalmonDeadLetters", alertstate="firing"})
        exp_samples:
          - {labels: '{reason="bad_time"}', value: 1}
          - {labels: '{reason="monitor_error"}', value: 1}
          - {labels: '{reason="undecodable"}', value: 1}

  - name: a filter is inconsistent only on enough evidence
    interval: 1m
    input_series:
      - {series: 'kalmon_filter_normalised_innovation_count{monitor="honest"}', values: 0+100x60}
      - {series: 'kalmon_filter_normalised_innovation_bucket{monitor="honest", le="6.63"}', values: 0+97x60}
      - {series: 'kalmon_filter_normalised_innovation_count{monitor="sure"}', values: 0+100x60}
      - {series: 'kalmon_filter_normalised_innovation_bucket{monitor="sure", le="6.63"}', values: 0+80x60}
      - {series: 'kalmon_filter_normalised_innovation_count{monitor="sparse"}', values: 0+2x60}
      - {series: 'kalmon_filter_normalised_innovation_bucket{monitor="sparse", le="6.63"}', values: 0+1x60}
    alert_rule_test:
      - eval_time: 60m
        alertname: KalmonFilterInconsistent
        exp_alerts:
          - exp_labels: {severity: warning, scope: service, monitor: sure}
            exp_annotations:
              summary: "20% of the readings of sure surprise its filter: its bands are too narrow"
              runbook_url: docs/runbooks.md#kalmonfilterinconsistent

  - name: losing one Alertmanager is a warning, and losing all is critical
    interval: 1m
    input_series:
      - {series: 'kalmon_notifier_deliveries_total{alertmanager="a", outcome="ok"}', values: 5x30}
      - {series: 'kalmon_notifier_deliveries_total{alertmanager="a", outcome="failed"}', values: 0+4x30}
      - {series: 'kalmon_notifier_deliveries_total{alertmanager="b", outcome="ok"}', values: 0+1x15 15x14}
      - {series: 'kalmon_notifier_deliveries_total{alertmanager="b", outcome="failed"}', values: 0+1x30}
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertmanager, severity) (ALERTS{alertname="KalmonNotifierFailing", alertstate="firing"})
        exp_samples: [{labels: '{alertmanager="a", severity="warning"}', value: 1}]
      - eval_time: 21m
        expr: count by (alertmanager, severity) (ALERTS{alertname="KalmonNotifierFailing", alertstate="firing"})
        exp_samples:
          - {labels: '{alertmanager="a", severity="warning"}', value: 1}
          - {labels: '{severity="critical"}', value: 1}

  - name: a fleet-wide warning needs both a count and a share, and outlasts a restart
    interval: 1m
    input_series:
      - {series: 'kalmon_entities{monitor="thermal", instance="a"}', values: 10x4 100x4 20x4 stale _ 20x20}
      - {series: 'kalmon_firing_alerts{monitor="thermal", rule="HeatStrainWarning", instance="a"}', values: 9x4 20x4 10x4 stale _ 10 0x19}
      - {series: 'kalmon_firing_alerts{monitor="thermal", rule="Silent", instance="a"}', values: 0x29 20x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: HeatStrainWarning}
      - {eval_time: 9m, alertname: HeatStrainWarning}
      - eval_time: 16m
        alertname: HeatStrainWarning
        exp_alerts:
          - exp_labels: {severity: warning, scope: fleet, monitor: thermal}
            exp_annotations:
              summary: HeatStrainWarning fires for 50% of the thermal fleet
              runbook_url: docs/runbooks.md#fleet-wide-warnings
    promql_expr_test:
      - eval_time: 32m
        expr: count by (alertname) (ALERTS{scope="fleet", alertstate="firing"})
        exp_samples: [{labels: '{alertname="Silent"}', value: 1}]
