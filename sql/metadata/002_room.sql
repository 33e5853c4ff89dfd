-- When the project was last cleaned. A file that is older is not adopted.
ALTER TABLE projects ADD COLUMN cleaned_at INTEGER NOT NULL DEFAULT 0;

CREATE INDEX projects_being_cleaned ON projects (id) WHERE generation > swept_generation;

-- For a clean, and for a project that evicts its own oldest.
CREATE INDEX cache_artifacts_by_project
    ON cache_artifacts (project_id, generation, on_disk, in_s3, accessed_at);

CREATE INDEX transfers_by_age ON transfers (direction, queued_at);
CREATE INDEX transfers_downloads_by_key ON transfers (key) WHERE direction = 2;

-- One row, kept by the triggers below. Larder itself counts the folders that it makes and removes,
-- and each whole scan corrects that count.
CREATE TABLE totals (
    artifacts        INTEGER NOT NULL,
    disk_bytes       INTEGER NOT NULL,
    folders          INTEGER NOT NULL,
    parts            INTEGER NOT NULL,
    part_bytes       INTEGER NOT NULL,
    uploads          INTEGER NOT NULL,
    downloads        INTEGER NOT NULL,
    failed_uploads   INTEGER NOT NULL,
    failed_downloads INTEGER NOT NULL
);

INSERT INTO totals SELECT * FROM
    (SELECT total(artifacts), total(disk_bytes), 0 FROM projects),
    (SELECT count(*), total(size) FROM multipart_parts),
    (SELECT total(direction = 1), total(direction = 2),
        total(direction = 1 AND attempts > 0), total(direction = 2 AND attempts > 0) FROM transfers);

CREATE TRIGGER projects_update AFTER UPDATE OF artifacts, disk_bytes ON projects BEGIN
    UPDATE totals SET artifacts = artifacts + new.artifacts - old.artifacts,
        disk_bytes = disk_bytes + new.disk_bytes - old.disk_bytes;
END;

CREATE TRIGGER multipart_parts_insert AFTER INSERT ON multipart_parts BEGIN
    UPDATE totals SET parts = parts + 1, part_bytes = part_bytes + new.size;
END;

CREATE TRIGGER multipart_parts_update AFTER UPDATE OF size ON multipart_parts BEGIN
    UPDATE totals SET part_bytes = part_bytes + new.size - old.size;
END;

CREATE TRIGGER multipart_parts_delete AFTER DELETE ON multipart_parts BEGIN
    UPDATE totals SET parts = parts - 1, part_bytes = part_bytes - old.size;
END;

CREATE TRIGGER transfers_insert AFTER INSERT ON transfers BEGIN
    UPDATE totals SET
        uploads = uploads + (new.direction = 1),
        downloads = downloads + (new.direction = 2),
        failed_uploads = failed_uploads + (new.direction = 1 AND new.attempts > 0),
        failed_downloads = failed_downloads + (new.direction = 2 AND new.attempts > 0);
END;

CREATE TRIGGER transfers_update AFTER UPDATE OF direction, attempts ON transfers BEGIN
    UPDATE totals SET
        uploads = uploads + (new.direction = 1) - (old.direction = 1),
        downloads = downloads + (new.direction = 2) - (old.direction = 2),
        failed_uploads = failed_uploads + (new.direction = 1 AND new.attempts > 0)
            - (old.direction = 1 AND old.attempts > 0),
        failed_downloads = failed_downloads + (new.direction = 2 AND new.attempts > 0)
            - (old.direction = 2 AND old.attempts > 0);
END;

CREATE TRIGGER transfers_delete AFTER DELETE ON transfers BEGIN
    UPDATE totals SET
        uploads = uploads - (old.direction = 1),
        downloads = downloads - (old.direction = 2),
        failed_uploads = failed_uploads - (old.direction = 1 AND old.attempts > 0),
        failed_downloads = failed_downloads - (old.direction = 2 AND old.attempts > 0);
END;
