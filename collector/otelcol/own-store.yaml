# Added to from-kafka.yaml where each collector has a store of its own:
#
#   otelcol --config from-kafka.yaml --config own-store.yaml
#
# A partition that moved would split its traces between two stores. A named member keeps its
# partitions through a restart, for as long as its session lasts.

receivers:
  kafka:
    group_instance_id: ${env:KAFKA_MEMBER}
    session_timeout: 30m  # The most that a broker allows unless it is told otherwise.
