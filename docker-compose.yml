# The test-bed: simulated PMUs -> Kafka -> Faust -> InfluxDB. See docs/test-bed.md.
name: gridtwin

x-probe: &probe import sys, urllib.request; urllib.request.urlopen(sys.argv[1])

# Of 1,024. Kafka keeps what waits to be stored, so on a busy machine estimating goes first.
x-storing: &storing 128

x-gridtwin: &gridtwin
  restart: unless-stopped
  init: true
  stop_grace_period: 20s
  working_dir: /files
  # Each waits for its servers itself, and loads while they start.
  depends_on: [kafka]
  logging: &logging
    options:
      max-size: 10m
      max-file: "3"
  healthcheck: &healthcheck
    test: [CMD, python, -c, *probe, "http://127.0.0.1:8051/healthz"]
    interval: 10s
    timeout: 5s
    start_period: 120s

# What all services are given. A variable left empty leaves its setting alone.
x-environment: &environment
  GRIDTWIN_KAFKA_SERVERS: kafka:19092
  GRIDTWIN_KAFKA_PREFIX: ${GRIDTWIN_KAFKA_PREFIX:-}
  GRIDTWIN_KAFKA_PARTITIONS: ${GRIDTWIN_KAFKA_PARTITIONS:-}
  GRIDTWIN_GRID: ${GRIDTWIN_GRID:-}
  GRIDTWIN_FLEET: ${GRIDTWIN_FLEET:-}
  GRIDTWIN_RATE_HZ: ${GRIDTWIN_RATE_HZ:-}
  GRIDTWIN_ACCURACY_CASE_TOLERANCE_PERCENT: ${GRIDTWIN_ACCURACY_CASE_TOLERANCE_PERCENT:-}
  GRIDTWIN_ACCURACY_INSTRUMENT_TOLERANCE_PERCENT: ${GRIDTWIN_ACCURACY_INSTRUMENT_TOLERANCE_PERCENT:-}
  GRIDTWIN_ACCURACY_CALIBRATION: ${GRIDTWIN_ACCURACY_CALIBRATION:-}
  GRIDTWIN_LEARNING_ENABLED: ${GRIDTWIN_LEARNING_ENABLED:-}
  GRIDTWIN_ALIGNER_WAIT_MS: ${GRIDTWIN_ALIGNER_WAIT_MS:-}
  GRIDTWIN_DASHBOARD_CONTROLS: ${GRIDTWIN_DASHBOARD_CONTROLS:-}
  # The container's own interfaces, so that a Prometheus on this network can scrape it.
  GRIDTWIN_METRICS_HOST: 0.0.0.0

x-processors: &processors
  <<: *gridtwin
  build:
    context: .
    dockerfile: processors/Dockerfile
    args:
      TORCH_BACKEND: ${TORCH_BACKEND:-cpu}
  volumes:
    - ./processors:/etc/gridtwin:ro
    - ./files:/files:ro

services:
  produce:
    <<: *gridtwin
    build:
      context: .
      dockerfile: producers/Dockerfile
    command: [gridtwin, produce, --settings, /etc/gridtwin/produce.toml]
    environment:
      <<: *environment
      GRIDTWIN_SIMULATION_SCENARIO: ${GRIDTWIN_SIMULATION_SCENARIO:-}
    volumes:
      - ./producers:/etc/gridtwin:ro
      - ./files:/files:ro

  # Real PMUs in place of the simulator: docker compose --profile gateway up --scale produce=0
  gateway:
    <<: *gridtwin
    profiles: [gateway]
    build:
      context: .
      dockerfile: producers/Dockerfile
    command: [gridtwin, gateway, --settings, /etc/gridtwin/gateway.toml]
    environment:
      <<: *environment
      GRIDTWIN_GATEWAY_SOURCES: ${GRIDTWIN_GATEWAY_SOURCES:-}
    volumes:
      - ./producers:/etc/gridtwin:ro
      - ./files:/files:ro
      - recordings:/home/gridtwin

  process:
    <<: *processors
    command: [gridtwin, process, --settings, /etc/gridtwin/process.toml]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, *probe, "http://127.0.0.1:8052/healthz"]
    environment:
      <<: *environment
      GRIDTWIN_ESTIMATION_ESTIMATORS: ${GRIDTWIN_ESTIMATION_ESTIMATORS:-}

  write:
    <<: *processors
    command: [gridtwin, write, --settings, /etc/gridtwin/write.toml]
    cpu_shares: *storing
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, *probe, "http://127.0.0.1:8053/healthz"]
    environment:
      <<: *environment
      GRIDTWIN_INFLUX_URL: http://influxdb:8086
      GRIDTWIN_INFLUX_DATABASE: ${GRIDTWIN_INFLUX_DATABASE:-}
      GRIDTWIN_INFLUX_TOKEN: ${GRIDTWIN_INFLUX_TOKEN:-gridtwin-local-token}

  # Run one: it reads every partition.
  watch:
    <<: *processors
    # It needs no torch.
    build:
      context: .
      dockerfile: producers/Dockerfile
    command: [gridtwin, watch, --settings, /etc/gridtwin/dashboard.toml]
    cpu_shares: 512
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, *probe, "http://127.0.0.1:8054/healthz"]
    environment:
      <<: *environment
      GRIDTWIN_WATCH_WEBHOOK_URL: ${GRIDTWIN_WATCH_WEBHOOK_URL:-}

  # The highest rate held: docker compose run --rm stress. See docs/performance.md.
  stress:
    <<: *processors
    profiles: [stress]
    restart: "no"
    command: [gridtwin, stress]
    depends_on:
      kafka:
        condition: service_healthy
      influxdb:
        condition: service_healthy
    healthcheck:
      disable: true
    environment:
      <<: *environment
      GRIDTWIN_SIMULATION_SCENARIO: ${GRIDTWIN_SIMULATION_SCENARIO:-}
      GRIDTWIN_ESTIMATION_ESTIMATORS: ${GRIDTWIN_ESTIMATION_ESTIMATORS:-}
      GRIDTWIN_INFLUX_URL: http://influxdb:8086
      GRIDTWIN_INFLUX_DATABASE: ${GRIDTWIN_INFLUX_DATABASE:-}
      GRIDTWIN_INFLUX_TOKEN: ${GRIDTWIN_INFLUX_TOKEN:-gridtwin-local-token}

  dashboard:
    <<: *processors
    # It needs no torch.
    build:
      context: .
      dockerfile: producers/Dockerfile
    command: [gridtwin, dashboard, --settings, /etc/gridtwin/dashboard.toml]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, *probe, "http://127.0.0.1:8050/healthz"]
    ports:
      - 127.0.0.1:8050:8050
    environment:
      <<: *environment
      GRIDTWIN_DASHBOARD_HOST: 0.0.0.0
      GRIDTWIN_DASHBOARD_TOKEN: ${GRIDTWIN_DASHBOARD_TOKEN:-}
      GRIDTWIN_INFLUX_URL: http://influxdb:8086
      GRIDTWIN_INFLUX_DATABASE: ${GRIDTWIN_INFLUX_DATABASE:-}
      GRIDTWIN_INFLUX_TOKEN: ${GRIDTWIN_INFLUX_TOKEN:-gridtwin-local-token}

  grafana:
    image: grafana/grafana:12.2.0
    restart: unless-stopped
    logging: *logging
    depends_on:
      influxdb:
        condition: service_healthy
    ports:
      - 127.0.0.1:3000:3000
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:-gridtwin-local-password}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/estimates.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GRIDTWIN_INFLUX_DATABASE: ${GRIDTWIN_INFLUX_DATABASE:-gridtwin}
      GRIDTWIN_INFLUX_TOKEN: ${GRIDTWIN_INFLUX_TOKEN:-gridtwin-local-token}
    volumes:
      - ./infra/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./infra/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./infra/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *healthcheck
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    logging: *logging
    ports:
      - 127.0.0.1:9092:9092
    # Setting any KAFKA_* variable discards the image's defaults, so this is the whole configuration.
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_RETENTION_CHECK_INTERVAL_MS: 30000
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 2
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_MIN_ISR: 1
    volumes:
      - kafka:/var/lib/kafka/data
    # Kafka's own tools would start a JVM for every check.
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 60s

  influxdb:
    image: influxdb:2.7.12
    cpu_shares: *storing
    restart: unless-stopped
    logging: *logging
    ports:
      - 127.0.0.1:8086:8086
    # Set-up refuses a short password, which only InfluxDB's own page asks for.
    entrypoint:
      - bash
      - -c
      - |
        if [ $${#DOCKER_INFLUXDB_INIT_PASSWORD} -lt 8 ]; then
          echo "INFLUXDB_PASSWORD has under 8 characters, so a first start takes a random one." \
            "Set your own with: docker compose exec influxdb influx user password -n gridtwin"
          export DOCKER_INFLUXDB_INIT_PASSWORD=$$(head -c 24 /dev/urandom | base64)
        fi
        exec $$(command -v /entrypoint.sh) influxd
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: gridtwin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUXDB_PASSWORD:-gridtwin-local-password}
      DOCKER_INFLUXDB_INIT_ORG: gridtwin
      # Set-up needs one. The writer makes its own, whose retention it may then change.
      DOCKER_INFLUXDB_INIT_BUCKET: setup
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${GRIDTWIN_INFLUX_TOKEN:-gridtwin-local-token}
      INFLUXD_REPORTING_DISABLED: "true"
    volumes:
      - influxdb-data:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
    healthcheck:
      test: [CMD, influx, ping]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 30s

volumes:
  grafana:
  recordings:
  kafka:
  influxdb-data:
  influxdb-config:
