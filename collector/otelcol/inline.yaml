# applications -> otelcol -> otel-koji -> Jaeger
#
# otel-koji passes the spans on itself, with each run's id, stage and cost added:
# give `otel-koji serve` Jaeger's OTLP address with --forward.
# While otel-koji is down, spans wait on disk.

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

service:
  extensions: [file_storage]
  pipelines:
    # No batch processor: it would acknowledge spans before they are in the queue on disk.
    traces:
      receivers: [otlp]
      exporters: [otlp_grpc/koji]
  telemetry:
    metrics:
      level: none
