# Untested: it has never been built. From the repository's root:
#   docker build --file collector/Dockerfile --tag otel-koji .
FROM python:3.13-slim
COPY pyproject.toml README.md LICENSE /src/
COPY otel_koji /src/otel_koji
COPY collector/otel_koji_collector /src/collector/otel_koji_collector
RUN pip install --no-cache-dir '/src[collector,postgres]' \
    && useradd --system koji \
    && install --directory --owner koji /data
USER koji
WORKDIR /data
VOLUME /data
# Beyond loopback, so it starts only once a key exists: run `keys create` on the volume first.
ENV OTEL_KOJI_GRPC=0.0.0.0:4317 OTEL_KOJI_HTTP=0.0.0.0:4318
EXPOSE 4317 4318
HEALTHCHECK CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:4318/healthz')"]
ENTRYPOINT ["otel-koji"]
CMD ["serve"]
