# docker compose up --detach --scale worker=3
# docker compose exec -T coordinator islandpf submit - --model local-level < examples/nile.csv

x-common: &common
  build: .
  init: true
  restart: unless-stopped
  environment:
    ISLANDPF_KEY: /keys/cluster.key
    ISLANDPF_TO: tcp://coordinator:5555

services:
  coordinator:
    <<: *common
    entrypoint: ["sh", "-c"]
    command:
      - >-
        islandpf keygen --if-missing /keys/cluster.key &&
        exec islandpf coordinator --bind tcp://0.0.0.0:5555 --state /state
    ports:
      - "127.0.0.1:${ISLANDPF_PORT:-5555}:5555"
    volumes:
      - keys:/keys
      - state:/state
    healthcheck:
      test: ["CMD", "islandpf", "status"]
      interval: 10s
      timeout: 30s
      start_period: 60s

  worker:
    <<: *common
    command: ["worker"]
    volumes:
      - keys:/keys:ro
    depends_on:
      coordinator:
        condition: service_healthy

  web:
    <<: *common
    # It is published on the host's loopback alone. For other machines, give it ISLANDPF_TOKEN and a proxy.
    command: ["web", "--bind", "0.0.0.0:8080", "--insecure"]
    ports:
      - "127.0.0.1:${ISLANDPF_WEB_PORT:-8080}:8080"
    volumes:
      - keys:/keys:ro
    depends_on:
      coordinator:
        condition: service_healthy

volumes:
  keys:
  state:
