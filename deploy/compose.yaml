# MARKET=/path/to/market PREFECT_SERVER_API_AUTH_STRING=user:password docker compose up -d
services:
  pcm:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # A published port reaches the container from beyond its loopback, hence the password.
    command: ["serve", "/market", "--host", "0.0.0.0"]
    environment:
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_SERVER_API_AUTH_STRING:?set it to user:password}
    ports:
      - "127.0.0.1:4200:4200"
    volumes:
      - ${MARKET:?set it to the market folder, writable by uid 1000}:/market
    init: true
    restart: unless-stopped
    stop_grace_period: 60s
