# Jaeger on one machine: jaeger --config jaeger.yaml
#
# Spans are kept in memory, so a restart forgets them. Jaeger's embedded disk store, Badger,
# refuses a span with an attribute of about 65,000 bytes or more, which long prompts reach.

receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:JAEGER_OTLP_GRPC:-127.0.0.1:24317}
        max_recv_msg_size_mib: 64  # Prompts soon pass the default of 4.
      http:
        endpoint: ${env:JAEGER_OTLP_HTTP:-127.0.0.1:24318}
        max_request_body_size: 67108864

extensions:
  jaeger_storage:
    backends:
      main:
        memory:
          max_traces: 100000
  jaeger_query:
    storage:
      traces: main
    enable_tracing: false
    # Left out, these two would listen on every interface.
    http:
      endpoint: ${env:JAEGER_QUERY_HTTP:-127.0.0.1:16686}
    grpc:
      endpoint: ${env:JAEGER_QUERY_GRPC:-127.0.0.1:16685}

exporters:
  jaeger_storage_exporter:
    trace_storage: main

service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    # No batch processor, so a span is stored by the time it is acknowledged.
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
  telemetry:
    metrics:
      level: none
