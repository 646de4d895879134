CREATE TABLE completed_uploads (
    id TEXT PRIMARY KEY,
    user_did TEXT NOT NULL,
    digest TEXT NOT NULL,
    completed_at BIGINT NOT NULL
) WITHOUT ROWID;
