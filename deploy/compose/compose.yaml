# An origin, psyncd, three replicas, Prometheus and Grafana.
#
#   export REDIS_PASSWORD=$(openssl rand -hex 16)
#   docker compose up -d --build
x-redis: &redis
  image: ${REDIS_IMAGE:-redis:7.4}
  restart: unless-stopped
  environment:
    REDISCLI_AUTH: ${REDIS_PASSWORD:?choose a password for the origin}

services:
  origin:
    <<: *redis
    # DEBUG is on inside the containers so that DEBUG DIGEST can compare them.
    command: [redis-server, --requirepass, "${REDIS_PASSWORD}", --enable-debug-command, local]
    networks: [upstream]
    volumes:
      - origin:/data

  psyncd:
    image: ${PSYNCD_IMAGE:-psyncd}
    build:
      context: ../..
    restart: unless-stopped
    depends_on: [origin]
    environment:
      PSYNCD_UPSTREAM: origin:6379
      PSYNCD_UPSTREAM_PASSWORD: ${REDIS_PASSWORD}
      PSYNCD_SNAPSHOT_FROM: replicas,origin
      PSYNCD_CLIENT_LISTEN: ":6381"
      PSYNCD_REPL_TIMEOUT: ${REPL_TIMEOUT:-60}
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    networks: [upstream, downstream, monitoring]
    ports:
      - 127.0.0.1:${CLIENT_PORT:-6381}:6381
      - 127.0.0.1:${STATUS_PORT:-9380}:9380
    volumes:
      - psyncd:/var/lib/psyncd

  replica:
    <<: *redis
    command:
      - redis-server
      - --replicaof
      - psyncd
      - "6380"
      - --masterauth
      - ${REDIS_PASSWORD}
      - --requirepass
      - ${REDIS_PASSWORD}
      - --repl-timeout
      - ${REPL_TIMEOUT:-60}
      - --enable-debug-command
      - local
    depends_on: [psyncd]
    # Healthy means within 5 seconds of the origin.
    healthcheck:
      test: [CMD, sh, /probe.sh, "5"]
      interval: 2s
      timeout: 5s
      retries: 3
      start_period: 1m
    volumes:
      - ../probe/probe.sh:/probe.sh:ro
    deploy:
      replicas: 3
    networks: [downstream]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    networks: [monitoring]
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/psyncd.json
    networks: [monitoring]
    ports:
      - 127.0.0.1:${GRAFANA_PORT:-3000}:3000
    volumes:
      - ./grafana-datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/psyncd.yml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/psyncd.json:ro

# The replicas have no route to the origin: all that they hold came through psyncd.
networks:
  upstream:
    internal: true
  downstream:
    internal: true
  monitoring:

volumes:
  origin:
  psyncd:
  prometheus:
