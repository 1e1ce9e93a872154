# otelcol -> otel-koji -> Jaeger. Untested: it has never been run. In this folder:
#   export OTEL_KOJI_API_KEY=$(docker compose run --rm --no-deps -T otel-koji keys create)
#   docker compose up
services:
  otelcol:
    image: otel/opentelemetry-collector-contrib:0.165.0
    command: [--config, /etc/otelcol/inline.yaml]
    user: "0" # a new volume belongs to root
    environment:
      OTELCOL_GRPC: 0.0.0.0:4317
      OTELCOL_HTTP: 0.0.0.0:4318
      OTELCOL_QUEUE_DIR: /queue
      OTEL_KOJI_GRPC: otel-koji:4317
      OTEL_KOJI_API_KEY: ${OTEL_KOJI_API_KEY:-}
    volumes: ["./otelcol/inline.yaml:/etc/otelcol/inline.yaml:ro", "queue:/queue"]
    ports: ["127.0.0.1:4317:4317", "127.0.0.1:4318:4318"]

  otel-koji:
    build: { context: .., dockerfile: collector/Dockerfile }
    environment:
      OTEL_KOJI_FORWARD: grpc://jaeger:4317
      OTEL_KOJI_JAEGER_URL: http://localhost:16686
    volumes: ["data:/data"]
    ports: ["127.0.0.1:14318:4318"]
    stop_grace_period: 30s

  jaeger:
    image: jaegertracing/jaeger:2.12.0
    command: [--config, /etc/jaeger/jaeger.yaml]
    environment:
      JAEGER_OTLP_GRPC: 0.0.0.0:4317
      JAEGER_QUERY_HTTP: 0.0.0.0:16686
    volumes: ["./otelcol/jaeger.yaml:/etc/jaeger/jaeger.yaml:ro"]
    ports: ["127.0.0.1:16686:16686"]

volumes:
  data:
  queue:
