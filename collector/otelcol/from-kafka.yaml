# Kafka -> otelcol -> otel-koji        (to-kafka.yaml fills the topic)
#
# An offset is committed only after otel-koji has acknowledged the message. A message that is
# refused for good, as with a wrong API key, pauses its partition until otelcol is restarted.

receivers:
  kafka:
    brokers: ["${env:KAFKA_BROKER:-127.0.0.1:9092}"]
    traces:
      topics: ["${env:KAFKA_SPANS_TOPIC:-otlp_spans}"]
    group_id: ${env:KAFKA_GROUP:-otel-koji}
    initial_offset: earliest
    message_marking:
      after: true
      on_error: false
      on_permanent_error: false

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
    # Kafka is the queue. Another here, or a batch processor, would acknowledge too early.
    sending_queue:
      enabled: false

service:
  pipelines:
    traces:
      receivers: [kafka]
      exporters: [otlp_grpc/koji]
  telemetry:
    metrics:
      level: none
