-- Every table needs a primary key: under a publication FOR ALL TABLES, Postgres refuses to update
-- or delete the rows of a table that has none.
ALTER TABLE koji_schema ADD PRIMARY KEY (version);
ALTER TABLE koji_reporter ADD PRIMARY KEY (term);
ALTER TABLE koji_set_aside ADD COLUMN id {id};
ALTER TABLE koji_fragments DROP CONSTRAINT koji_fragments_trace_ref_position_key,
    ADD CONSTRAINT koji_fragments_trace_ref_position_key PRIMARY KEY (trace_ref, position);
