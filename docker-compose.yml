# The whole stack on one machine. See docs/operations.md.
name: bupu

x-bupu: &bupu
  build: .
  restart: unless-stopped
  working_dir: /files
  environment: &settings
    BUPU_BOOTSTRAP: kafka:19092
    BUPU_SCENARIO: ${BUPU_SCENARIO:-grid}
    BUPU_POLICY: ${BUPU_POLICY:-}
    BUPU_ACKNOWLEDGEMENTS: ${BUPU_ACKNOWLEDGEMENTS:-}
    BUPU_ACKNOWLEDGE: ${BUPU_ACKNOWLEDGEMENTS:-${BUPU_ENDPOINTS:-}}
    BUPU_ENDPOINTS: ${BUPU_ENDPOINTS:-}
    BUPU_SPEED: ${BUPU_SPEED:-1}
  volumes:
    - traces:/data
    - ${BUPU_FILES:-./examples}:/files:ro
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "2"}

x-often: &often
  interval: 5s
  timeout: 10s
  retries: 12
  start_period: 60s

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: 24
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      <<: *often
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]

  mosquitto:
    image: eclipse-mosquitto:2.0.22
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./dashboards/mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"]
    healthcheck:
      <<: *often
      test: [CMD, mosquitto_pub, -L, "mqtt://127.0.0.1:1883/health", -m, ok, -q, "1"]

  controller:
    <<: *bupu
    command: [controller, --http, "0.0.0.0:8642"]
    environment:
      <<: *settings
      BUPU_HTTP_SECRET: ${BUPU_HTTP_SECRET:-}
    ports: ["127.0.0.1:8642:8642"]
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8642/readyz')"]

  replay:
    <<: *bupu
    command: [replay, --loop]
    depends_on:
      controller: {condition: service_healthy}

  bridge:
    <<: *bupu
    command: [bridge, --mqtt, "mosquitto:1883"]
    depends_on:
      controller: {condition: service_healthy}
      mosquitto: {condition: service_healthy}

  agent:
    <<: *bupu
    command: [agent, --mqtt, "mosquitto:1883"]
    depends_on:
      mosquitto: {condition: service_healthy}

  # With `--profile lookup`. See docs/serving.md.
  lookup:
    <<: *bupu
    profiles: [lookup]
    build: {context: ., target: agent}
    command: [lookup, --http, "0.0.0.0:8643"]
    environment:
      BUPU_BOOTSTRAP: kafka:19092
      BUPU_LOOKUP_SECRET: ${BUPU_LOOKUP_SECRET:-}
    ports: ["127.0.0.1:8643:8643"]
    depends_on:
      controller: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8643/readyz')"]

  # With `--profile gateway`, in place of the replay. See docs/gateway.md.
  gateway:
    <<: *bupu
    profiles: [gateway]
    hostname: gateway  # it is part of the source's name, which must last
    command: [gateway, --format, "${BUPU_FORMAT:-nef}", --listen, "0.0.0.0:8081", --http, "0.0.0.0:8645"]
    environment:
      BUPU_BOOTSTRAP: kafka:19092
      BUPU_SCENARIO: ${BUPU_SCENARIO:-grid}
      BUPU_GATEWAY_SECRET: ${BUPU_GATEWAY_SECRET:-}
      BUPU_PSEUDONYM_KEY: ${BUPU_PSEUDONYM_KEY:-}
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      controller: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8645/healthz')"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, "--web.listen-address=0.0.0.0:9090"]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./dashboards/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    image: grafana/grafana:12.2.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/placement.json
    volumes:
      - ./dashboards/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./dashboards/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  kafka:
  prometheus:
  traces:
