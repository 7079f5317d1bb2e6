apiVersion: 1
providers:
  - name: kalmon
    folder: Kalmon
    type: file
    options:
      path: /etc/grafana/dashboards
