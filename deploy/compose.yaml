# One daemon and one NATS server. The daemon starts only once there is an account. From this folder:
#   docker compose run --rm tidings users add ann
#   docker compose up -d
name: tidings

services:
  tidings:
    build: ..
    image: tidings
    pull_policy: build
    depends_on: [nats]
    environment:
      TIDINGS_NATS: nats://nats:4222
      TIDINGS_PUBLIC_URL: http://127.0.0.1:7400
    # Loopback only, because the daemon serves plain HTTP. For other machines, put a TLS proxy in front.
    ports: ["127.0.0.1:7400:7400"]
    volumes: ["data:/var/lib/tidings"]
    read_only: true
    # For SQLite's temporary files.
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Time to finish the current batch and the deliveries that are due.
    stop_grace_period: 45s

  nats:
    image: nats:2.12-alpine
    # The configuration file listens on loopback, which the other container cannot reach, so --addr overrides it.
    command: [--config, /etc/nats/tidings.conf, --addr, 0.0.0.0]
    # Loopback only, because this server requires no password.
    ports: ["127.0.0.1:4222:4222"]
    volumes:
      - ./nats-server.conf:/etc/nats/tidings.conf:ro
      - streams:/var/lib/nats
    restart: unless-stopped

volumes:
  data:
  streams:
