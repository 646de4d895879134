-- A subject is a user's DID, 'pool:' and a pool's name, or 'hold'. A NULL limit is no limit.

CREATE TABLE quota_overrides (
    subject TEXT NOT NULL,
    repository TEXT NOT NULL,  -- empty unless it is for one repository
    resource TEXT NOT NULL,
    rule TEXT NOT NULL,
    value BIGINT,
    reason TEXT NOT NULL,
    expires_at BIGINT,
    position BIGINT NOT NULL,  -- a subject's overrides apply in this order
    PRIMARY KEY (subject, repository, resource, rule)
) WITHOUT ROWID;
CREATE INDEX quota_overrides_by_expiry ON quota_overrides (expires_at) WHERE expires_at IS NOT NULL;

CREATE TABLE pools (
    name TEXT PRIMARY KEY,
    description TEXT NOT NULL,
    mode TEXT,
    storage_limit BIGINT,
    repositories_limit BIGINT,
    manifests_limit BIGINT,
    used BIGINT NOT NULL  -- a running total over the members' distinct layers
) WITHOUT ROWID;

CREATE TABLE pool_members (pool TEXT NOT NULL, user_did TEXT NOT NULL, PRIMARY KEY (pool, user_did)) WITHOUT ROWID;
CREATE INDEX pools_by_member ON pool_members (user_did);

-- What has been noticed and alerted. A subject with nothing to note has no row.
CREATE TABLE quota_marks (
    subject TEXT PRIMARY KEY,
    own_threshold BIGINT NOT NULL,
    operator_threshold BIGINT NOT NULL,
    over_since BIGINT,
    in_grace BIGINT NOT NULL
) WITHOUT ROWID;

-- Usage at the end of each UTC day on which it changed.
CREATE TABLE usage_history (
    subject TEXT NOT NULL,
    day BIGINT NOT NULL,  -- days since 1970
    used BIGINT NOT NULL,
    PRIMARY KEY (subject, day)
) WITHOUT ROWID;
