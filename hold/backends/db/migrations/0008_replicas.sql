-- How each replica is set up. A row counts only while its replica holds the lock 'replica:' and the id.
CREATE TABLE replicas (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    traits TEXT NOT NULL  -- a JSON object
) WITHOUT ROWID;
