# From the root of the checkout:  docker build --file docker/Dockerfile --target site .
ARG BASE=python:3.11-slim
# A builder that keeps no layers can name the image of this stage, and so installs only once.
ARG RUNTIME=runtime

FROM $BASE AS installed
# An index with the CPU build of torch makes the image several gigabytes smaller.
ARG PIP_EXTRA_INDEX_URL
ARG PIP_FIND_LINKS
ARG PIP_CERT
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY shared shared
COPY server server
COPY client client
COPY simulations simulations
COPY conf conf
RUN python -m venv /opt/glucofed && /opt/glucofed/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM $BASE AS runtime
COPY --from=installed /opt/glucofed /opt/glucofed
RUN useradd --uid 10001 --no-create-home --home-dir /tmp glucofed \
    && install --directory --owner glucofed --mode 700 /state /invitations
ENV PATH=/opt/glucofed/bin:$PATH
USER 10001
WORKDIR /state
VOLUME /state
ENTRYPOINT ["glucofed"]

FROM $RUNTIME AS coordinator
EXPOSE 8443
HEALTHCHECK --interval=60s --timeout=30s --start-period=60s \
    CMD ["glucofed", "coordinator", "status", "--health", "--dir", "/state"]
CMD ["coordinator", "start", "--listen", "0.0.0.0", "--dir", "/state"]

FROM $RUNTIME AS site
HEALTHCHECK --interval=60s --timeout=60s --start-period=60s \
    CMD ["glucofed", "site", "check", "--health", "--dir", "/state"]
CMD ["site", "start", "--dir", "/state"]

FROM $RUNTIME AS ward
EXPOSE 8443
# The certificate is for the ward's name and not for loopback, so it is not verified.
HEALTHCHECK --interval=60s --timeout=30s --start-period=300s \
    CMD ["python", "-c", "import httpx; httpx.get('https://127.0.0.1:8443/healthz', verify=False, trust_env=False, timeout=25).raise_for_status()"]
CMD ["site", "serve", "--host", "0.0.0.0", "--port", "8443", "--tls-cert", "/tls/ward.pem", "--dir", "/state"]
