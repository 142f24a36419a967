# From the root of the checkout:  docker build --file docker/Dockerfile --target site .
FROM python:3.11-slim AS installed
# An index with the CPU build of torch makes the image several gigabytes smaller.
ARG PIP_EXTRA_INDEX_URL
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY shared shared
COPY server server
COPY client client
COPY simulations simulations
COPY conf conf
RUN python -m venv /opt/glucofed && /opt/glucofed/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.11-slim AS runtime
COPY --from=installed /opt/glucofed /opt/glucofed
RUN useradd --uid 10001 --no-create-home --home-dir /tmp glucofed \
    && install --directory --owner glucofed --mode 700 /state /invitations
ENV PATH=/opt/glucofed/bin:$PATH
USER 10001
WORKDIR /state
VOLUME /state
ENTRYPOINT ["glucofed"]

FROM runtime AS coordinator
EXPOSE 8443
HEALTHCHECK --interval=60s --timeout=30s --start-period=60s \
    CMD ["glucofed", "coordinator", "status", "--health", "--dir", "/state"]
CMD ["coordinator", "start", "--listen", "0.0.0.0", "--dir", "/state"]

FROM runtime AS site
HEALTHCHECK --interval=60s --timeout=60s --start-period=60s \
    CMD ["glucofed", "site", "check", "--skip-data", "--dir", "/state"]
CMD ["site", "start", "--dir", "/state"]
