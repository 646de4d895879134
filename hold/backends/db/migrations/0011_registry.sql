-- Indexes of the repo's records.
ALTER TABLE crew ADD COLUMN name TEXT;
ALTER TABLE manifests ADD COLUMN subject TEXT;  -- the manifest that this one refers to
CREATE INDEX manifests_by_subject ON manifests (user_did, subject) WHERE subject IS NOT NULL;

-- Uploads through the registry API.
ALTER TABLE uploads ADD COLUMN repository TEXT;  -- NULL for an upload through XRPC
ALTER TABLE uploads ADD COLUMN excused BIGINT NOT NULL DEFAULT 0;  -- bytes that may be a layer which its user has
ALTER TABLE uploads ADD COLUMN mid_chunk BIGINT NOT NULL DEFAULT 0;  -- a request is adding to it, or broke off
ALTER TABLE upload_parts ADD COLUMN receipt TEXT;  -- the store's name for the bytes, once it has them

-- Blobs that were uploaded or mounted to a repository.
CREATE TABLE repository_blobs (
    user_did TEXT NOT NULL,
    digest TEXT NOT NULL,
    repository TEXT NOT NULL,
    linked_at BIGINT NOT NULL,
    PRIMARY KEY (user_did, digest, repository)
) WITHOUT ROWID;

ALTER TABLE pds_records ADD COLUMN pushed_at BIGINT;  -- when it last came through an AppView
ALTER TABLE pds_tags ADD COLUMN cid TEXT;
ALTER TABLE pds_tags ADD COLUMN hidden BIGINT NOT NULL DEFAULT 0;  -- moved or deleted here since that record

CREATE TABLE pds_tag_readings (user_did TEXT PRIMARY KEY, started_at BIGINT NOT NULL) WITHOUT ROWID;

-- Tags that were written or deleted here since their user's PDS tags were last read.
CREATE TABLE own_tag_changes (
    user_did TEXT NOT NULL,
    repository TEXT NOT NULL,
    tag TEXT NOT NULL,
    at BIGINT NOT NULL,
    PRIMARY KEY (user_did, repository, tag)
) WITHOUT ROWID;
INSERT INTO own_tag_changes (user_did, repository, tag, at)
SELECT t.user_did, t.repository, t.tag, m.renewed_at FROM manifest_tags t
JOIN manifests m ON m.digest = t.digest AND m.user_did = t.user_did AND m.repository = t.repository
WHERE EXISTS (SELECT 1 FROM pds_records r WHERE r.user_did = t.user_did);

-- The first segment of an image's name: a handle, or a name that an admin gave.
CREATE TABLE owner_names (name TEXT PRIMARY KEY, user_did TEXT NOT NULL, bound_at BIGINT NOT NULL) WITHOUT ROWID;
CREATE INDEX owner_names_by_user ON owner_names (user_did);

CREATE TABLE access_tokens (
    id TEXT PRIMARY KEY,
    hash TEXT NOT NULL,  -- the SHA-256 of the whole token
    user_did TEXT NOT NULL,
    name TEXT NOT NULL,
    access TEXT NOT NULL,
    repositories TEXT,  -- a JSON array of globs, or NULL for all
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    last_used_at BIGINT
) WITHOUT ROWID;
CREATE INDEX access_tokens_by_user ON access_tokens (user_did);
