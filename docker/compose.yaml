# One coordinator and two sites on one machine. docs/docker.md has the steps.
name: glucofed

x-hardened: &hardened
  init: true
  restart: on-failure:5
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-site: &site
  <<: *hardened
  build: {context: .., dockerfile: docker/Dockerfile, target: site}
  depends_on:
    coordinator: {condition: service_healthy}
  healthcheck:
    test: [CMD, glucofed, site, check, --skip-data, --dir, /state]
    interval: 60s
    timeout: 60s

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

volumes:
  coordinator:
  invitations:
  north:
  south:
