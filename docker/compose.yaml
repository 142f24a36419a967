# One coordinator, two sites and one of their wards on one machine. docs/coordinator.md has the steps.
name: glucofed

x-hardened: &hardened
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local, options: {max-size: 20m, max-file: "10"}}

x-site: &site
  <<: *hardened
  build: {context: .., dockerfile: docker/Dockerfile, target: site}
  depends_on:
    coordinator: {condition: service_healthy}
  healthcheck:
    test: [CMD, glucofed, site, check, --health, --dir, /state]
    interval: 60s
    timeout: 60s
    start_period: 60s

services:
  coordinator:
    <<: *hardened
    build: {context: .., dockerfile: docker/Dockerfile, target: coordinator}
    volumes: ["coordinator:/state", "invitations:/invitations"]
    healthcheck:
      test: [CMD, glucofed, coordinator, status, --health, --dir, /state]
      interval: 20s
      timeout: 30s
      start_period: 60s

  north:
    <<: *site
    volumes: ["north:/state", "invitations:/invitations:ro", "${NORTH_DATA:?the patients of north}:/data:ro"]

  south:
    <<: *site
    volumes: ["south:/state", "invitations:/invitations:ro", "${SOUTH_DATA:?the patients of south}:/data:ro"]

  # It shares the site's folder. `--profile ward` starts it.
  north-ward:
    <<: *hardened
    profiles: [ward]
    build: {context: .., dockerfile: docker/Dockerfile, target: ward}
    volumes: ["north:/state", "${NORTH_DATA:?the patients of north}:/data:ro", "${WARD_TLS:-./tls}:/tls:ro"]
    ports: ["${WARD_ADDRESS:-127.0.0.1}:8444:8443"]

volumes:
  coordinator:
  invitations:
  north:
  south:
