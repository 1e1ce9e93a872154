-- The columns that a table of an earlier release lacks. The sink runs this for koji_run_columns,
-- koji_runs_shard and koji_runs, in that order, and then views.sql. Old rows read as the defaults.
ALTER TABLE {table:Identifier}
    ADD COLUMN IF NOT EXISTS cancelled Bool DEFAULT false,
    ADD COLUMN IF NOT EXISTS sample_weight Float64 DEFAULT 1,
    ADD COLUMN IF NOT EXISTS call_keys Array(Tuple(key UInt32, scope UInt32, recorded UInt8));
