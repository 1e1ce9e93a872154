-- The CRC-32 of the terms that were indexed for the entry. search_index.py says why it is kept.
ALTER TABLE koji_texts ADD COLUMN checksum INTEGER;
