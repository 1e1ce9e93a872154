# applications -> otelcol -> two otel-koji collectors, on one Postgres or each on its own store
#
# Spans are routed by trace id. A static list has no failover: while one collector is down its
# share waits on disk, and soon holds up the rest. The dns and k8s resolvers drop a dead
# collector from the list, and the waiting spans then go to the others. That suits one Postgres;
# with separate stores it would split traces, so keep the static list.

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
  load_balancing:
    routing_key: traceID
    resolver:
      static:
        hostnames:
          - ${env:OTEL_KOJI_GRPC:-127.0.0.1:14317}
          - ${env:OTEL_KOJI_GRPC_2:-127.0.0.1:14327}
    protocol:
      otlp:
        tls:
          insecure: ${env:OTEL_KOJI_INSECURE:-true}
        headers:
          x-api-key: "${env:OTEL_KOJI_API_KEY:-}"
        timeout: 30s
        # A queue for each collector could only be in memory, so failures go to the one below.
        retry_on_failure:
          enabled: false
        sending_queue:
          enabled: false
    timeout: 30s
    retry_on_failure:
      enabled: true  # Unlike other exporters, this one does not retry by default.
      initial_interval: 1s
      multiplier: 1.5
      randomization_factor: 0.5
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
      exporters: [load_balancing]
  telemetry:
    metrics:
      level: none
