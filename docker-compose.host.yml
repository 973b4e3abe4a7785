# Puts the gateway on the host's own network, for a device on its loopback and for `udp-listen`:
#   docker compose -f docker-compose.yml -f docker-compose.host.yml --profile gateway up --scale produce=0
services:
  gateway:
    network_mode: host
    environment:
      GRIDTWIN_KAFKA_SERVERS: 127.0.0.1:9092
      GRIDTWIN_METRICS_HOST: 127.0.0.1
