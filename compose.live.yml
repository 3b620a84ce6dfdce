# Made by `syncloc compose`. Keep it beside the Dockerfile, and start it with `docker compose up`.
# The coordinator then prints the address of the live map.

x-node: &node
  image: &image ${SYNCLOC_IMAGE:-syncloc:local}
  pull_policy: never
  entrypoint: ["python", "-m", "syncloc._container", "node"]
  depends_on: [coordinator]
  volumes:
    - node-key:/keys/node:ro
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  coordinator:
    image: *image
    pull_policy: build
    build:
      context: .
      args:
        BASE: ${SYNCLOC_BASE:-python:3.11-slim}
    entrypoint: ["python", "-m", "syncloc._container", "coordinator", "--live=0.0.0.0:7448"]
    environment:
      SYNCLOC_SCENARIO: |
        name = "warehouse"
        description = "6 moving and 2 parked agents among racks that cut links; runs until it is stopped"
        [run]
        duration_s = inf
        [network]
        size_m = [
            30.0,
            20.0,
        ]
        agents = 8
        anchors_m = [
            [
                0.0,
                0.0,
            ],
            [
                15.0,
                1.0,
            ],
            [
                30.0,
                0.0,
            ],
            [
                0.0,
                10.0,
            ],
            [
                30.0,
                10.0,
            ],
            [
                0.0,
                20.0,
            ],
            [
                15.0,
                19.0,
            ],
            [
                30.0,
                20.0,
            ],
        ]
        range_m = 30.0
        [channel]
        sigma_m = 0.1
        walls_m = [
            [
                6.0,
                7.0,
                12.0,
                7.0,
            ],
            [
                18.0,
                7.0,
                24.0,
                7.0,
            ],
            [
                6.0,
                13.0,
                12.0,
                13.0,
            ],
            [
                18.0,
                13.0,
                24.0,
                13.0,
            ],
        ]
        max_walls = 0
        [exchange]
        spacing_s = 0.1
        [clocks]
        masters = "first"
        offset_s = 10.0
        skew_sigma_ppm = 20.0
        drift_ppm = 0.01
        [mobility]
        speed_m_per_s = 1.0
        moving = 0.75
    volumes:
      - ./runs:/runs
      - coordinator-key:/keys/coordinator
      - node-key:/keys/node
    tmpfs: [/tmp]
    read_only: true
    # Root only for long enough to become a user who may write in ./runs.
    user: root
    cap_drop: [ALL]
    cap_add: [SETUID, SETGID]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 2m
    logging: {driver: json-file, options: {max-size: 10m}}
    networks: [default, live]
    ports: ["127.0.0.1:7448:7448"]
  anchor-a1: {<<: *node, command: ["A1"]}
  anchor-a2: {<<: *node, command: ["A2"]}
  anchor-a3: {<<: *node, command: ["A3"]}
  anchor-a4: {<<: *node, command: ["A4"]}
  anchor-a5: {<<: *node, command: ["A5"]}
  anchor-a6: {<<: *node, command: ["A6"]}
  anchor-a7: {<<: *node, command: ["A7"]}
  anchor-a8: {<<: *node, command: ["A8"]}
  agent-a1: {<<: *node, command: ["a1"]}
  agent-a2: {<<: *node, command: ["a2"]}
  agent-a3: {<<: *node, command: ["a3"]}
  agent-a4: {<<: *node, command: ["a4"]}
  agent-a5: {<<: *node, command: ["a5"]}
  agent-a6: {<<: *node, command: ["a6"]}
  agent-a7: {<<: *node, command: ["a7"]}
  agent-a8: {<<: *node, command: ["a8"]}

networks:
  default:
    internal: true
  # An internal network publishes no ports. Without masquerading, this one is no way out either.
  live:
    driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}

volumes:
  coordinator-key:
  node-key:
