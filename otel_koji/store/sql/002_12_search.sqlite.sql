-- Words and tags, as search_index.py writes them. It keeps no text of its own.
CREATE VIRTUAL TABLE koji_search USING fts5(words, content='', columnsize=0, tokenize='ascii');

-- The text behind each entry: MessagePack under zstd.
CREATE TABLE koji_texts (entry INTEGER PRIMARY KEY, run BIGINT NOT NULL, texts BLOB NOT NULL);

-- How many entries there are, and how many were deleted since the index last began to merge whole.
CREATE TABLE koji_search_counts (entries INTEGER NOT NULL, deleted INTEGER NOT NULL);
INSERT INTO koji_search_counts VALUES (0, 0);
