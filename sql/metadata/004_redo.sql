-- The number of the last record of the redo log that the rows take account of.
ALTER TABLE totals ADD COLUMN redo_applied INTEGER NOT NULL DEFAULT 0;
