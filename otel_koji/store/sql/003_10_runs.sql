ALTER TABLE koji_runs ADD COLUMN cancelled SMALLINT NOT NULL DEFAULT 0;
-- The number of runs that this one stands for. It is above 1 if its trace was sampled.
ALTER TABLE koji_runs ADD COLUMN sample_weight DOUBLE PRECISION NOT NULL DEFAULT 1;
