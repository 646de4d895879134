-- Signing in to the console. A secret that a browser holds is stored only as its SHA-256.

CREATE TABLE console_secrets (
    hash TEXT PRIMARY KEY,
    kind TEXT NOT NULL,  -- 'session' or 'link'
    user_did TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX console_secrets_by_user ON console_secrets (user_did, kind, created_at);

CREATE TABLE oauth_attempts (
    hash TEXT PRIMARY KEY,  -- of the state and the browser's cookie together
    attempt TEXT NOT NULL,  -- a JSON object
    expires_at BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE known_handles (user_did TEXT PRIMARY KEY, handle TEXT NOT NULL UNIQUE) WITHOUT ROWID;
