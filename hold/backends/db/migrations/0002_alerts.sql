-- Where users' alerts go. A new address waits beside the one in use until its code comes back.
CREATE TABLE alert_contacts (
    user_did TEXT NOT NULL,
    channel TEXT NOT NULL,  -- 'webhook' or 'email'
    confirmed BIGINT NOT NULL,
    address TEXT NOT NULL,
    secret TEXT,  -- a webhook's signing key
    code TEXT,
    guesses BIGINT NOT NULL,
    set_at BIGINT NOT NULL,
    PRIMARY KEY (user_did, channel, confirmed)
) WITHOUT ROWID;

-- One row per alert and channel.
CREATE TABLE alert_deliveries (
    seq BIGINT PRIMARY KEY,
    id TEXT NOT NULL,
    channel TEXT NOT NULL,
    recipient TEXT NOT NULL,  -- a DID, or 'operator'
    kind TEXT NOT NULL,
    content TEXT NOT NULL,  -- a JSON object: summary and data
    created_at BIGINT NOT NULL,
    status TEXT NOT NULL,  -- 'pending', 'delivered' or 'failed'
    due_at BIGINT NOT NULL,  -- the next attempt, the end of the lease, or when it ended
    leased BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    error TEXT
);
CREATE INDEX alert_deliveries_by_id ON alert_deliveries (id);
CREATE INDEX alert_deliveries_by_recipient ON alert_deliveries (recipient, seq);
CREATE INDEX alert_deliveries_by_status ON alert_deliveries (status, channel, due_at, seq);
CREATE INDEX alert_deliveries_leased ON alert_deliveries (recipient, channel, due_at) WHERE leased = 1;

-- How often something happened in its current window. Keys are hashed.
CREATE TABLE alert_counters (key BLOB PRIMARY KEY, uses BIGINT NOT NULL, ends_at BIGINT NOT NULL) WITHOUT ROWID;

CREATE INDEX audit_log_by_time ON audit_log (at);
