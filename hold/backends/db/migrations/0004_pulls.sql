CREATE TABLE pull_counters (
    client TEXT PRIMARY KEY,  -- a salted hash of an address, a DID or a pass's id
    used BIGINT NOT NULL,
    resets_at BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX pull_counters_by_reset ON pull_counters (resets_at);

CREATE TABLE pull_packs (user_did TEXT PRIMARY KEY, pulls BIGINT NOT NULL) WITHOUT ROWID;

CREATE TABLE pull_passes (
    id TEXT PRIMARY KEY,
    label TEXT NOT NULL,
    allowance BIGINT NOT NULL,
    issued_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked_at BIGINT
) WITHOUT ROWID;

CREATE INDEX manifests_by_config ON manifests (config, user_did) WHERE config IS NOT NULL;
