# From the project's root: docker build -f deploy/Dockerfile -t hold .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY lexicons lexicons
COPY hold hold
RUN python -m venv /opt/hold \
    && /opt/hold/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres,redis,stripe]"

FROM python:3.11-slim
COPY --from=build /opt/hold /opt/hold
COPY quotas.yaml /etc/hold/quotas.yaml
RUN useradd --uid 10001 hold && install -d -o hold -m 0700 /data
USER 10001
WORKDIR /etc/hold
ENV PATH=/opt/hold/bin:$PATH
ENV HOLD_DATA_DIR=/data
ENV HOLD_SERVER_ADDR=:8080
VOLUME /data
EXPOSE 8080
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/xrpc/_health')"]
ENTRYPOINT ["hold"]
CMD ["serve"]
