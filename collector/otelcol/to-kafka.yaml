# applications -> otelcol -> Kafka        (from-kafka.yaml reads the topic)
#
# While Kafka is down, spans wait on disk. A single span larger than KAFKA_BATCH_BYTES is dropped
# and logged: raise that, KAFKA_MAX_MESSAGE_BYTES and the topic's max.message.bytes together.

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
  kafka:
    brokers: ["${env:KAFKA_BROKER:-127.0.0.1:9092}"]
    traces:
      topic: ${env:KAFKA_SPANS_TOPIC:-otlp_spans}
    partition_traces_by_id: true
    producer:
      required_acks: -1  # Every in-sync replica.
      compression: zstd
      max_message_bytes: ${env:KAFKA_MAX_MESSAGE_BYTES:-1000000}
    retry_on_failure:
      initial_interval: 1s
      max_interval: 5s
      max_elapsed_time: 0  # Never give up.
    sending_queue:
      storage: file_storage
      block_on_overflow: true
      queue_size: 100000  # Requests.
      # Splits large requests, so that a long trace fits in Kafka's messages.
      batch:
        sizer: bytes
        min_size: 1
        max_size: ${env:KAFKA_BATCH_BYTES:-990000}

service:
  extensions: [file_storage]
  pipelines:
    # No batch processor: it would acknowledge spans before they are in the queue on disk.
    traces:
      receivers: [otlp]
      exporters: [kafka]
  telemetry:
    metrics:
      level: none
