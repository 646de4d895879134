-- Instants are milliseconds since 1970 UTC. Digests are 'sha256:<hex>'.

CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE jobs (name TEXT PRIMARY KEY, last_run_at BIGINT NOT NULL) WITHOUT ROWID;

-- The signed repo. Only blocks that the head reaches are stored.

CREATE TABLE repo_head (
    did TEXT PRIMARY KEY,
    rev TEXT NOT NULL,
    root BLOB NOT NULL,
    block BLOB NOT NULL,
    seq BIGINT NOT NULL,
    pruned_seq BIGINT NOT NULL,  -- events up to here have left the firehose window
    written BIGINT NOT NULL  -- how many records have ever been written
) WITHOUT ROWID;

CREATE TABLE repo_nodes (
    settled BIGINT NOT NULL,  -- see hold/pds/nodes.py
    cid BLOB NOT NULL,
    rev TEXT NOT NULL,
    block BLOB NOT NULL,
    PRIMARY KEY (settled, cid)
);

CREATE TABLE repo_records (
    path TEXT PRIMARY KEY,
    era BIGINT NOT NULL,  -- see hold/pds/records.py
    cid BLOB NOT NULL,
    rev TEXT NOT NULL,
    block BLOB NOT NULL
);
CREATE INDEX repo_records_by_cid ON repo_records (era, cid);

CREATE TABLE repo_events (seq BIGINT PRIMARY KEY, at BIGINT NOT NULL, frame BLOB NOT NULL);

-- What every digest_id means. See hold/inventory/numbering.py.
CREATE TABLE digests (id BIGINT PRIMARY KEY, digest TEXT NOT NULL UNIQUE);

-- Indexes of the repo's records.

CREATE TABLE crew (
    did TEXT PRIMARY KEY,
    rkey TEXT NOT NULL,
    role TEXT NOT NULL,
    permissions TEXT NOT NULL,  -- a JSON array
    tier TEXT,
    added_at TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE manifests (
    user_did TEXT NOT NULL,
    digest TEXT NOT NULL,
    repository TEXT NOT NULL,  -- empty, like rkey, for a manifest that has only layer records
    rkey TEXT NOT NULL,
    config TEXT,
    config_known BIGINT NOT NULL,
    direct BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    renewed_at BIGINT NOT NULL,
    PRIMARY KEY (digest, user_did, repository)
) WITHOUT ROWID;
CREATE INDEX manifests_by_repository ON manifests (user_did, repository, digest);
CREATE INDEX manifests_with_unknown_config ON manifests (user_did) WHERE config_known = 0;

CREATE TABLE manifest_children (
    user_did TEXT NOT NULL,
    parent TEXT NOT NULL,
    child TEXT NOT NULL,
    PRIMARY KEY (user_did, parent, child)
) WITHOUT ROWID;
CREATE INDEX manifest_parents ON manifest_children (user_did, child);

CREATE TABLE manifest_tags (
    user_did TEXT NOT NULL,
    repository TEXT NOT NULL,
    tag TEXT NOT NULL,
    digest TEXT NOT NULL,
    PRIMARY KEY (user_did, repository, tag)
) WITHOUT ROWID;
CREATE INDEX manifest_tags_by_digest ON manifest_tags (user_did, digest);

CREATE TABLE blob_refs (
    user_did TEXT NOT NULL,
    manifest TEXT NOT NULL,
    digest_id BIGINT NOT NULL,
    rkey TEXT NOT NULL,  -- the layer record, or empty for a blob that is stored free
    size BIGINT NOT NULL,
    PRIMARY KEY (user_did, manifest, digest_id, rkey)
) WITHOUT ROWID;
CREATE INDEX blob_refs_by_digest ON blob_refs (digest_id, user_did, size);

CREATE TABLE stats (
    owner_did TEXT NOT NULL,
    repository TEXT NOT NULL,
    rkey TEXT NOT NULL,
    pulls BIGINT NOT NULL,
    pushes BIGINT NOT NULL,
    last_pull TEXT,
    last_push TEXT,
    updated_at TEXT NOT NULL,
    unpublished BIGINT NOT NULL,  -- there are pulls that the record does not show yet
    PRIMARY KEY (owner_did, repository)
) WITHOUT ROWID;
CREATE INDEX stats_to_publish ON stats (owner_did) WHERE unpublished = 1;

-- Totals over blob_refs and manifests, written in the same transactions.

CREATE TABLE holdings (
    user_did TEXT NOT NULL,
    digest_id BIGINT NOT NULL,
    repository TEXT NOT NULL,
    size BIGINT NOT NULL,
    manifests BIGINT NOT NULL,
    PRIMARY KEY (user_did, digest_id, repository)
) WITHOUT ROWID;

CREATE TABLE repositories (
    user_did TEXT NOT NULL,
    name TEXT NOT NULL,
    seniority TEXT NOT NULL,  -- the key of its first manifest record, so the oldest sorts first
    manifests BIGINT NOT NULL,
    size BIGINT NOT NULL,
    booked BIGINT NOT NULL,  -- the bytes that no older repository of this user holds
    PRIMARY KEY (user_did, name)
) WITHOUT ROWID;

CREATE TABLE usage (
    user_did TEXT PRIMARY KEY,
    used BIGINT NOT NULL,
    manifests BIGINT NOT NULL,
    repositories BIGINT NOT NULL,
    uncharged BIGINT NOT NULL,
    stamp BIGINT NOT NULL  -- see hold/ledger/counter.py
) WITHOUT ROWID;

-- Private state.

CREATE TABLE crew_restrictions (
    did TEXT PRIMARY KEY,
    permissions TEXT NOT NULL,  -- a JSON array of the most that enrolling may grant, empty once removed
    tier TEXT
) WITHOUT ROWID;

CREATE TABLE blobs (
    digest TEXT PRIMARY KEY,
    digest_id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    touched_at BIGINT NOT NULL,  -- where grace starts
    found BIGINT NOT NULL,  -- it was in storage before this database knew of it
    uploader TEXT,  -- who first uploaded it, until it loses a reference
    condemned_until BIGINT,
    condemned_by TEXT
) WITHOUT ROWID;

CREATE TABLE claims (
    user_did TEXT NOT NULL,
    digest_id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    state TEXT NOT NULL,
    at BIGINT NOT NULL,
    PRIMARY KEY (digest_id, user_did)
) WITHOUT ROWID;
CREATE INDEX claims_by_user ON claims (user_did, state, digest_id, size);

CREATE TABLE uploads (
    id TEXT PRIMARY KEY,
    user_did TEXT NOT NULL,
    handle TEXT NOT NULL,
    digest TEXT,  -- as announced, if it was not a temporary name
    publishing TEXT,  -- the verified digest, while the blob is being given its final key
    touched_at BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX uploads_by_user ON uploads (user_did);
CREATE INDEX uploads_publishing ON uploads (publishing);

CREATE TABLE upload_parts (
    upload_id TEXT NOT NULL,
    number BIGINT NOT NULL,
    size BIGINT NOT NULL,
    PRIMARY KEY (upload_id, number)
) WITHOUT ROWID;

CREATE TABLE gc_runs (id BIGINT PRIMARY KEY, status TEXT NOT NULL, report TEXT NOT NULL);

CREATE TABLE gc_unreconciled (
    did TEXT PRIMARY KEY,
    reason TEXT NOT NULL,
    awaited BIGINT NOT NULL,  -- not read since a restore, an import or an adoption
    waived BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE audit_log (
    id BIGINT PRIMARY KEY,
    at BIGINT NOT NULL,
    actor TEXT,
    action TEXT NOT NULL,
    subject TEXT,
    detail TEXT NOT NULL  -- a JSON object
);
CREATE INDEX audit_log_by_subject ON audit_log (subject, id);
CREATE INDEX audit_log_by_actor ON audit_log (actor, id);
