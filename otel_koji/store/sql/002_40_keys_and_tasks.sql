-- What a key may do, separated by commas. Older keys keep what they could do.
ALTER TABLE koji_keys ADD COLUMN scopes TEXT NOT NULL DEFAULT 'send,read';
ALTER TABLE koji_tasks ADD COLUMN description TEXT;
