# Two replicas on PostgreSQL and your S3 bucket, behind HAProxy on 127.0.0.1:8080. Put a TLS proxy in front.
# Set the variables below in deploy/.env. Then, from the project's root:
#   mkdir -p deploy/config && cp -n quotas.yaml deploy/config/
#   docker compose -f deploy/compose.yaml up --build
x-replica: &replica
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 90s
  depends_on:
    postgres: {condition: service_healthy}
  volumes:
    - keys:/data # the signing and operator keys, made at the first start: back them up
    # A folder, because a file that is mounted alone keeps its old content when an editor replaces it.
    - ./config:/etc/hold:ro
  environment:
    HOLD_PUBLIC_URL: ${HOLD_PUBLIC_URL:?}
    HOLD_DATABASE_URL: postgresql://hold:${POSTGRES_PASSWORD:?}@postgres/hold
    HOLD_QUOTA_FILE: /etc/hold/quotas.yaml # so that a missing file stops the start, and lifts no limit
    S3_BUCKET: ${S3_BUCKET:?}
    S3_ENDPOINT: ${S3_ENDPOINT:-}
    AWS_REGION: ${AWS_REGION:?}
    AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?}
    AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?}
    HOLD_SERVER_TRUSTED_PROXIES: 172.29.80.0/24
    HOLD_MONITORING_METRICS_ADDR: ":9464" # not published: only this network reaches it
    HOLD_MONITORING_DRAIN_DELAY: 5s

services:
  hold-1: *replica
  hold-2: *replica
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: hold
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?} # letters and digits, since it is part of a URL
    volumes: [database:/var/lib/postgresql/data]
    healthcheck: {test: [CMD, pg_isready, --host=127.0.0.1, --username=hold], interval: 2s, retries: 30}
  balancer:
    image: haproxy:3.0
    restart: unless-stopped
    ports: ["127.0.0.1:8080:8080"]
    volumes: [./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro] # restart the balancer after an edit

volumes:
  keys:
  database:

networks:
  default:
    ipam: {config: [{subnet: 172.29.80.0/24}]}
