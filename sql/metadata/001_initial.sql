-- Times are milliseconds since 1970 unless a comment says otherwise.

-- A clean starts a new generation, which makes every row of an older one void at once.
CREATE TABLE projects (
    id               INTEGER PRIMARY KEY,
    name             TEXT NOT NULL UNIQUE,       -- account/project
    generation       INTEGER NOT NULL DEFAULT 0,
    swept_generation INTEGER NOT NULL DEFAULT 0, -- behind `generation` while a clean is under way
    artifacts        INTEGER NOT NULL DEFAULT 0, -- on disk, kept by the triggers below
    disk_bytes       INTEGER NOT NULL DEFAULT 0
);

-- One row for each file on disk. It stays for a while after the file has gone, to say whether S3
-- has the artifact and which version that must be.
CREATE TABLE cache_artifacts (
    id           INTEGER PRIMARY KEY,        -- the first 63 bits of the key's SHA-256
    key          TEXT NOT NULL,
    project_id   INTEGER NOT NULL,
    generation   INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    written_ns   INTEGER NOT NULL,           -- the file's modification time
    sha256       BLOB,                       -- NULL for a file that was adopted
    is_declared  INTEGER NOT NULL,           -- the uploader stated the checksum
    attributes   TEXT NOT NULL,
    disk_bytes   INTEGER NOT NULL,           -- allocated blocks
    on_disk      INTEGER NOT NULL,
    in_s3        INTEGER NOT NULL,
    confirmed_at INTEGER NOT NULL,           -- when S3 last showed that it has it
    accessed_at  INTEGER NOT NULL            -- or when it left the disk
);

CREATE INDEX cache_artifacts_by_use ON cache_artifacts (in_s3, accessed_at) WHERE on_disk;

-- Hits that `accessed_at` does not show yet.
CREATE TABLE uses (
    id INTEGER PRIMARY KEY,                  -- as in cache_artifacts
    at INTEGER NOT NULL
);

CREATE TRIGGER cache_artifacts_insert AFTER INSERT ON cache_artifacts WHEN new.on_disk BEGIN
    UPDATE projects SET artifacts = artifacts + 1, disk_bytes = disk_bytes + new.disk_bytes
    WHERE id = new.project_id AND generation = new.generation;
END;

CREATE TRIGGER cache_artifacts_delete AFTER DELETE ON cache_artifacts WHEN old.on_disk BEGIN
    UPDATE projects SET artifacts = artifacts - 1, disk_bytes = disk_bytes - old.disk_bytes
    WHERE id = old.project_id AND generation = old.generation;
END;

CREATE TRIGGER cache_artifacts_update AFTER UPDATE OF on_disk ON cache_artifacts BEGIN
    UPDATE projects SET artifacts = artifacts - 1, disk_bytes = disk_bytes - old.disk_bytes
    WHERE old.on_disk AND id = old.project_id AND generation = old.generation;
    UPDATE projects SET artifacts = artifacts + 1, disk_bytes = disk_bytes + new.disk_bytes
    WHERE new.on_disk AND id = new.project_id AND generation = new.generation;
END;

-- The work that is owed to S3: at most one row for a key.
CREATE TABLE transfers (
    id         INTEGER PRIMARY KEY,          -- as in cache_artifacts
    key        TEXT NOT NULL,
    direction  INTEGER NOT NULL,             -- 1 push, 2 pull
    is_adopted INTEGER NOT NULL,             -- S3 may have it already: look before pushing
    ticket     INTEGER NOT NULL,             -- changes when the work is superseded
    attempts   INTEGER NOT NULL DEFAULT 0,
    queued_at  INTEGER NOT NULL,
    due_at     INTEGER NOT NULL,
    upload_id  TEXT                          -- an S3 multipart upload that may be left open
);

CREATE INDEX transfers_by_turn ON transfers (direction, due_at, queued_at);

CREATE TABLE multipart_sessions (
    id         TEXT PRIMARY KEY,
    project    TEXT NOT NULL,
    key        TEXT NOT NULL,
    boot_id    TEXT NOT NULL,                -- parts are not synced, so a reboot voids them
    touched_at INTEGER NOT NULL,             -- milliseconds since that boot
    hashed     INTEGER NOT NULL DEFAULT 0,   -- how many parts, from the first on, are in `hasher`
    hasher     BLOB                          -- a SHA-256 in the making
) WITHOUT ROWID;

CREATE INDEX multipart_sessions_by_project ON multipart_sessions (project);

CREATE TABLE multipart_parts (
    session_id TEXT NOT NULL,
    number     INTEGER NOT NULL,
    size       INTEGER NOT NULL,
    is_aside   INTEGER NOT NULL,             -- in a file of its own, not in the session's
    PRIMARY KEY (session_id, number)
) WITHOUT ROWID;

-- Where each pass of the orphan scan will resume.
CREATE TABLE orphan_scan_cursors (
    pass     TEXT PRIMARY KEY,               -- 'files' or 'rows'
    position TEXT NOT NULL
) WITHOUT ROWID;

-- 'adopted': present once every file that was on disk before this database has a row.
-- 'buckets': the buckets that cache_artifacts.in_s3 speaks of.
CREATE TABLE facts (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) WITHOUT ROWID;
