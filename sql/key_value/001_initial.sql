-- As in metadata.db, a clean starts a new generation and voids the entries of older ones.
CREATE TABLE key_value_projects (
    id               INTEGER PRIMARY KEY,
    name             TEXT NOT NULL UNIQUE,
    generation       INTEGER NOT NULL DEFAULT 0,
    swept_generation INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE key_value_entries (
    id          INTEGER PRIMARY KEY,
    key_id      INTEGER NOT NULL UNIQUE,     -- the first 63 bits of the key's SHA-256
    key         TEXT NOT NULL,
    project_id  INTEGER NOT NULL,
    generation  INTEGER NOT NULL,
    accessed_at INTEGER NOT NULL,            -- milliseconds since 1970
    is_strict   INTEGER NOT NULL,            -- each of `blobs` is known to have been stored
    blobs       TEXT NOT NULL,               -- the keys of the blobs it names, a line each
    value       BLOB NOT NULL
);

CREATE INDEX key_value_entries_by_use ON key_value_entries (accessed_at);

-- Hits that `accessed_at` does not show yet.
CREATE TABLE uses (
    id INTEGER PRIMARY KEY,                  -- key_value_entries.key_id
    at INTEGER NOT NULL
);

-- `blobs` the other way round: while an entry names a blob, the loss of that blob is remembered.
CREATE TABLE key_value_entry_hashes (
    entry_id INTEGER NOT NULL,
    blob_id  INTEGER NOT NULL,               -- cache_artifacts.id in metadata.db
    PRIMARY KEY (entry_id, blob_id)
) WITHOUT ROWID;

CREATE INDEX key_value_entry_hashes_by_blob ON key_value_entry_hashes (blob_id);

CREATE TRIGGER key_value_entries_delete AFTER DELETE ON key_value_entries WHEN old.blobs != '' BEGIN
    DELETE FROM key_value_entry_hashes WHERE entry_id = old.id;
END;
