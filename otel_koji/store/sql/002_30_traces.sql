-- The core.RULES that derived its rows.
ALTER TABLE koji_traces ADD COLUMN rules SMALLINT NOT NULL DEFAULT 1;
-- The bytes of its spans before compression, less those that version 1 stored.
ALTER TABLE koji_traces ADD COLUMN size BIGINT NOT NULL DEFAULT 0;
-- How many of the trace's earlier bytes a fragment was compressed against.
ALTER TABLE koji_fragments ADD COLUMN reach INTEGER NOT NULL DEFAULT 0;
