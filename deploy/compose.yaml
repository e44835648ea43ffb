# Two nodes, each with a page store. Node a runs the NATS server, and b joins it.
#
#   export TMD_TOKEN=$(openssl rand -hex 24) NATS_TOKEN=$(openssl rand -hex 24)
#   docker compose -f deploy/compose.yaml up --build

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  command: [serve, --config, /etc/tmd.toml]
  environment:
    TMD_TOKEN: ${TMD_TOKEN:?set it to a long random string}
    NATS_TOKEN: ${NATS_TOKEN:?set it to a long random string}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  # Decided work gets 10 seconds to finish, which is all that the default allows.
  stop_grace_period: 30s

services:
  a:
    <<: *node
    ports: ["127.0.0.1:7420:7420"]
    volumes: ["a:/data", "./compose-a.toml:/etc/tmd.toml:ro"]
  b:
    <<: *node
    ports: ["127.0.0.1:7421:7420"]
    volumes: ["b:/data", "./compose-b.toml:/etc/tmd.toml:ro"]

# These hold the journals. Remove one only when nothing is in doubt.
volumes:
  a:
  b:
