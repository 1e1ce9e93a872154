# applications -> otelcol -> otel-koji
#                         -> Jaeger
#
# Both get the spans as they came. Each has its own queue on disk, so neither holds up the other.

receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:OTELCOL_GRPC:-127.0.0.1:4317}
        max_recv_msg_size_mib: 64  # Prompts soon pass the default of 4.
      http:
        endpoint: ${env:OTELCOL_HTTP:-127.0.0.1:4318}
        max_request_body_size: 67108864

extensions:
  file_storage:
    directory: ${env:OTELCOL_QUEUE_DIR:-otelcol-queue}
    create_directory: true
    fsync: true

exporters:
  otlp_grpc/koji:
    endpoint: ${env:OTEL_KOJI_GRPC:-127.0.0.1:14317}
    tls:
      insecure: ${env:OTEL_KOJI_INSECURE:-true}
    headers:
      x-api-key: "${env:OTEL_KOJI_API_KEY:-}"
    timeout: 30s
    retry_on_failure:
      initial_interval: 1s
      max_interval: 5s
      max_elapsed_time: 0  # Never give up.
    sending_queue:
      storage: file_storage
      block_on_overflow: true
      queue_size: 100000  # Requests.
  otlp_grpc/jaeger:
    endpoint: ${env:JAEGER_OTLP_GRPC:-127.0.0.1:24317}
    tls:
      insecure: ${env:JAEGER_INSECURE:-true}
    # Retries end after otelcol's default of five minutes: Jaeger answers a span that it can never
    # store with a retryable error, and endless retries of those would stop the queue.
    sending_queue:
      storage: file_storage
      queue_size: 100000

service:
  extensions: [file_storage]
  pipelines:
    # No batch processor: it would acknowledge spans before they are in the queue on disk.
    traces:
      receivers: [otlp]
      exporters: [otlp_grpc/koji, otlp_grpc/jaeger]
  telemetry:
    metrics:
      level: none
