-- A cluster, in place of server.sql. Each server needs the macros {cluster}, {shard} and {replica}.
-- The cluster's entry in remote_servers needs:
--
--   <internal_replication>true</internal_replication> in each shard. An insert then goes to one
--     healthy replica. Otherwise it goes to all, and fails while any is down.
--   <secret>, or the servers log in to each other as `default` with no password.
--
-- First make a replicated database, which passes every statement on to all of its servers:
--
--   CREATE DATABASE koji ON CLUSTER '{cluster}'
--   ENGINE = Replicated('/clickhouse/databases/koji', '{shard}', '{replica}');
--
-- Then run columns.sql, this and views.sql in that database, on any one server.
CREATE TABLE IF NOT EXISTS koji_runs_shard AS koji_run_columns
ENGINE = ReplicatedReplacingMergeTree(row_version, is_withdrawn)
PARTITION BY toMonday(started_at)
ORDER BY (tenant_id, run_id);

-- This table holds no rows, so running the file again replaces an earlier release's safely. It does
-- not use the database's own cluster, which has internal_replication off and no secret.
-- FINAL works within a shard, so every revision of a run must go to the same one.
CREATE OR REPLACE TABLE koji_runs AS koji_run_columns
ENGINE = Distributed(
    '{cluster}', currentDatabase(), koji_runs_shard, cityHash64(tenant_id, trace_id)
);
