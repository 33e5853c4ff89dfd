-- Who wrote it, and the key as its tool gave it, where `key` has only a hash of that.
ALTER TABLE cache_artifacts ADD COLUMN writer TEXT;
ALTER TABLE cache_artifacts ADD COLUMN name TEXT;

-- When its client wrote it. Where it is NULL, `written_ns` stands in.
ALTER TABLE cache_artifacts ADD COLUMN created_ns INTEGER;

-- What has been removed lately, here or on another node.
CREATE TABLE removals (
    id           INTEGER PRIMARY KEY,        -- random, and the same on every node
    scope        TEXT NOT NULL,              -- `path` if that is a key, and otherwise its project
    path         TEXT NOT NULL,              -- a key, or a folder with its slash
    writer       TEXT NOT NULL,              -- '' for any
    since_ns     INTEGER NOT NULL,
    until_ns     INTEGER NOT NULL,
    made_by      TEXT NOT NULL,
    spares_s3    INTEGER NOT NULL,           -- it is only of this node's own copies
    noted_at     INTEGER NOT NULL,
    owes_node    INTEGER NOT NULL,           -- files, rows and entries are still to be swept
    owes_bucket  INTEGER NOT NULL,
    owes_cluster INTEGER NOT NULL            -- it is still to be announced
);

CREATE INDEX removals_by_scope ON removals (scope);
CREATE INDEX removals_to_sweep ON removals (id) WHERE owes_node OR owes_bucket;
CREATE INDEX removals_to_announce ON removals (id) WHERE owes_cluster;

-- The announcements in the bucket that this node has read or made.
CREATE TABLE announcements (
    name TEXT PRIMARY KEY
) WITHOUT ROWID;
