CREATE TABLE retention_policies (
    user_did TEXT NOT NULL,
    repositories TEXT NOT NULL,  -- a glob
    policy TEXT NOT NULL,  -- a JSON object, as putRetentionPolicy takes it
    PRIMARY KEY (user_did, repositories)
) WITHOUT ROWID;

CREATE TABLE immutable_tags (
    user_did TEXT NOT NULL,
    repositories TEXT NOT NULL,  -- a glob
    tags TEXT NOT NULL,  -- a JSON array of globs
    PRIMARY KEY (user_did, repositories)
) WITHOUT ROWID;

CREATE TABLE manifest_times (
    user_did TEXT NOT NULL,
    rkey TEXT NOT NULL,  -- the key of the manifest record
    pushed_at BIGINT,  -- NULL if it is the record's own time
    pulled_at BIGINT,
    repository_pulled_at TEXT,  -- stands in for pulled_at, for a manifest from before that was kept
    had_tag BIGINT NOT NULL DEFAULT 0,
    tag_found_at BIGINT,  -- when its PDS was last seen to have a new tag for it, with no notification
    PRIMARY KEY (user_did, rkey)
) WITHOUT ROWID;
-- A push to any repository has renewed the manifest in all, so that time is taken only for one that is in no other.
INSERT INTO manifest_times (user_did, rkey, pushed_at, repository_pulled_at)
SELECT m.user_did, m.rkey, CASE WHEN NOT EXISTS (
    SELECT 1 FROM manifests o WHERE o.digest = m.digest AND o.user_did = m.user_did AND o.repository <> m.repository
) THEN m.renewed_at END, s.last_pull FROM manifests m
LEFT JOIN stats s ON s.owner_did = m.user_did AND s.repository = m.repository
WHERE m.rkey <> '';

ALTER TABLE removed_manifests ADD COLUMN part_of TEXT;  -- the image that it went with, as a child or a referrer
CREATE INDEX removed_manifests_by_image ON removed_manifests (user_did, part_of) WHERE part_of IS NOT NULL;

CREATE TABLE removed_children (
    entry BIGINT NOT NULL,  -- the id of an index in removed_manifests
    child TEXT NOT NULL,
    PRIMARY KEY (entry, child)
) WITHOUT ROWID;
CREATE INDEX removed_children_by_child ON removed_children (child);
