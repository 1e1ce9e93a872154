-- The entry's words in order, between spaces. It is null unless the text is so long that `words`
-- cannot hold every position, and then phrases are looked for here.
ALTER TABLE koji_search ADD COLUMN long_text TEXT;
