-- When the object in S3 was written, which is what lifecycle rules count from. Where it is NULL,
-- `confirmed_at` stands in.
ALTER TABLE cache_artifacts ADD COLUMN stored_at INTEGER;

-- An upload that only makes sure that an old object stays in the bucket.
ALTER TABLE transfers ADD COLUMN is_renewal INTEGER NOT NULL DEFAULT 0;

-- The projects take turns in the queue.
ALTER TABLE transfers ADD COLUMN project TEXT
    AS (substr(key, 1, instr(key, '/') + instr(substr(key, instr(key, '/') + 1), '/') - 1));

CREATE INDEX transfers_by_project ON transfers (direction, project, due_at);
DROP INDEX transfers_downloads_by_key;
