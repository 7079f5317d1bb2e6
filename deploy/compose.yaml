# Kalmon and all that it needs, on one machine. See docs/deployment.md.
name: kalmon

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-environment: &environment
  KALMON_BROKERS: kafka:19092
  KALMON_REDIS_URL: redis://redis:6379/0

x-kalmon: &kalmon
  <<: *service
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment: *environment
  volumes: ["./kalmon:/etc/kalmon:ro"]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  stop_grace_period: 60s
  depends_on:
    kafka: {condition: service_healthy}

x-ready: &ready
  test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8066/readyz')"]
  interval: 10s
  timeout: 5s
  start_period: 2m

x-simulator: &simulator
  <<: *kalmon
  profiles: [simulator]
  init: true

services:
  kafka:
    <<: *service
    image: apache/kafka:4.1.2
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:29093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INTERNAL://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://127.0.0.1:29093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # Kalmon creates its topics, with the retention that each needs.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: "4"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    stop_grace_period: 60s
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
      interval: 5s
      start_period: 2m

  redis:
    <<: *service
    image: redis:7.2
    command: [redis-server, --bind, 0.0.0.0, --port, "6379", --dir, /data,
              --protected-mode, "no", --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 5s
      start_period: 2m

  worker:
    <<: *kalmon
    command: [worker]
    healthcheck: *ready
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}

  notifier:
    <<: *kalmon
    command: [notifier]
    environment:
      <<: *environment
      KALMON_NOTIFIER__ALERTMANAGERS: http://alertmanager:9093
    healthcheck: *ready

  api:
    <<: *kalmon
    command: [api]
    environment:
      <<: *environment
      KALMON_API__TOKEN: ${KALMON_API__TOKEN:?Put a token in deploy/.env; see docs/deployment.md}
    ports: ["127.0.0.1:8070:8070"]
    healthcheck:
      <<: *ready
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8070/readyz')"]

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --web.listen-address=0.0.0.0:9090
      - --web.external-url=http://127.0.0.1:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=0.0.0.0:9093
      - --web.external-url=http://127.0.0.1:9093
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]

  grafana:
    <<: *service
    image: grafana/grafana:12.1.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?Put a password in deploy/.env; see docs/deployment.md}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      # Lets the picker take an entity whose name has quotation marks.
      GF_FEATURE_TOGGLES_ENABLE: prometheusSpecialCharsInLabelValues
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

  simulate-thermal: {<<: *simulator, command: [simulate, thermal, --repeat]}
  simulate-water: {<<: *simulator, command: [simulate, water, --repeat]}
  simulate-plume: {<<: *simulator, command: [simulate, plume, --repeat]}
  simulate-grid: {<<: *simulator, command: [simulate, grid, --repeat]}
  simulate-finance: {<<: *simulator, command: [simulate, finance, --repeat]}

volumes:
  kafka:
  redis:
  prometheus:
  alertmanager:
  grafana:
