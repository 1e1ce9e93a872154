-- Words and tags, as search_index.py writes them.
CREATE TABLE koji_search (rowid BIGINT PRIMARY KEY, words TSVECTOR NOT NULL);
-- Each search reads the whole pending list, so it is kept short.
CREATE INDEX koji_search_words ON koji_search USING gin (words) WITH (gin_pending_list_limit = 1024);

-- The text behind each entry: MessagePack under zstd.
CREATE TABLE koji_texts (entry BIGINT PRIMARY KEY, run BIGINT NOT NULL, texts BYTEA NOT NULL);
