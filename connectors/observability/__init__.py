"""Grafana boards and Prometheus rules, made from what each monitor says of itself."""
