-- As in metadata.db. They are NULL for an entry from before they were recorded.
ALTER TABLE key_value_entries ADD COLUMN writer TEXT;
ALTER TABLE key_value_entries ADD COLUMN name TEXT;
ALTER TABLE key_value_entries ADD COLUMN created_ns INTEGER;
