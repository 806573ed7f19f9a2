# For trying pgwake out: nothing here has a real password, and only loopback ports are published.
#   docker compose -f docker/compose.yml up --build --detach
#   docker compose -f docker/compose.yml exec pgwake pgwake console
name: pgwake

services:
  postgres:
    image: postgres:18
    command: [postgres, -c, wal_level=logical, -c, max_prepared_transactions=10, -c, max_slot_wal_keep_size=10GB]
    environment: { POSTGRES_DB: shop, POSTGRES_PASSWORD: example }
    ports: ["127.0.0.1:5432:5432"]
    volumes: [postgres:/var/lib/postgresql]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 60

  kafka:
    image: apache/kafka:4.1.2
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://localhost:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    ports: ["127.0.0.1:9092:9092"]
    volumes: [kafka:/var/lib/kafka/data]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 20

  opensearch:
    image: opensearchproject/opensearch:2.19.6
    environment:
      discovery.type: single-node
      DISABLE_INSTALL_DEMO_CONFIG: "true"
      DISABLE_SECURITY_PLUGIN: "true"
      OPENSEARCH_JAVA_OPTS: -Xms512m -Xmx512m
    ports: ["127.0.0.1:9200:9200"]
    volumes: [opensearch:/usr/share/opensearch/data]
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://localhost:9200/_cluster/health"]
      interval: 5s
      retries: 60

  pgwake:
    build: { context: .., dockerfile: docker/Dockerfile }
    environment:
      PGWAKE_SOURCE: postgres://postgres@postgres/shop
      PGPASSWORD: example
      PGWAKE_KAFKA: kafka:19092
      PGWAKE_STORE: http://opensearch:9200
      PGWAKE_ON_HALT: park
      PGWAKE_LISTEN: 0.0.0.0:9187
    ports: ["127.0.0.1:9187:9187"]
    volumes: [pgwake:/data]
    restart: on-failure
    depends_on:
      postgres: { condition: service_healthy }
      kafka: { condition: service_healthy }
      opensearch: { condition: service_healthy }

volumes: { postgres: {}, kafka: {}, opensearch: {}, pgwake: {} }
