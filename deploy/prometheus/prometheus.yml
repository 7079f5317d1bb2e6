global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules/*.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: kalmon-worker
    # The name has one address for each replica.
    dns_sd_configs:
      - {names: [worker], type: A, port: 8066, refresh_interval: 10s}
  - job_name: kalmon-notifier
    static_configs:
      - targets: ["notifier:8066"]
  - job_name: kalmon-api
    static_configs:
      - targets: ["api:8070"]
