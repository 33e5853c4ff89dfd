-- For a clean.
CREATE INDEX key_value_entries_by_project ON key_value_entries (project_id, generation);
