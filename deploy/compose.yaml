# The agent beside Mosquitto. docs/deploy.md says what goes into ./site and ./mosquitto.
name: betawatch

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # It rotates.

services:
  agent:
    <<: *confined
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    # It is part of the agent's default name, and would otherwise change with each container.
    hostname: gateway
    depends_on: [mosquitto]
    stop_grace_period: 1m
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./site:/etc/betawatch:ro
      - store:/var/lib/betawatch
    tmpfs: [/tmp]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8080/healthz", timeout=20)
      interval: 1m
      start_period: 2m

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    command: [mosquitto, -c, /etc/mosquitto/mosquitto.conf]
    ports:
      - 8883:8883
      - 8884:8884
    volumes:
      - ./mosquitto:/etc/mosquitto:ro
      - ./queue:/var/lib/mosquitto

volumes:
  store:
