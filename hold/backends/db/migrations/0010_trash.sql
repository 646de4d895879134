ALTER TABLE blobs ADD COLUMN damaged_size BIGINT;  -- the size that storage had when the bytes were found to be wrong
ALTER TABLE blobs ADD COLUMN last_user TEXT;  -- whose manifest last stopped referencing it
ALTER TABLE blobs ADD COLUMN last_manifest TEXT;
CREATE INDEX blobs_damaged ON blobs (digest) WHERE damaged_size IS NOT NULL;
CREATE INDEX blobs_by_last_user ON blobs (last_user) WHERE last_user IS NOT NULL;

CREATE TABLE deleted_blobs (
    digest TEXT PRIMARY KEY,
    size BIGINT NOT NULL,
    deleted_at BIGINT NOT NULL,
    cause TEXT NOT NULL,
    run BIGINT,
    last_user TEXT,
    last_manifest TEXT
) WITHOUT ROWID;
CREATE INDEX deleted_blobs_by_time ON deleted_blobs (deleted_at);
CREATE INDEX deleted_blobs_by_user ON deleted_blobs (last_user) WHERE last_user IS NOT NULL;

-- An index of the manifest records: layers that a manifest names, and that were not stored when it was recorded.
CREATE TABLE absent_layers (
    user_did TEXT NOT NULL,
    manifest TEXT NOT NULL,
    digest TEXT NOT NULL,
    media_type TEXT NOT NULL,
    is_foreign BIGINT NOT NULL,
    PRIMARY KEY (user_did, manifest, digest)
) WITHOUT ROWID;
CREATE INDEX absent_layers_by_digest ON absent_layers (digest);
CREATE INDEX manifest_children_by_child ON manifest_children (child);

-- Manifests that have left a repository and can still be brought back. The oldest has the lowest id.
CREATE TABLE removed_manifests (
    id BIGINT PRIMARY KEY,
    user_did TEXT NOT NULL,
    digest TEXT NOT NULL,
    repository TEXT NOT NULL,
    reason TEXT NOT NULL,
    removed_at BIGINT NOT NULL,
    trash_until BIGINT,  -- NULL unless it is in the trash
    taken_down_until BIGINT,  -- NULL unless it is taken down
    config_known BIGINT NOT NULL,
    content TEXT NOT NULL  -- a JSON object
);
CREATE UNIQUE INDEX removed_manifests_by_digest ON removed_manifests (user_did, digest, repository);
CREATE INDEX removed_manifests_in_trash ON removed_manifests (user_did, id) WHERE trash_until IS NOT NULL;
CREATE INDEX removed_manifests_with_unknown_config ON removed_manifests (user_did) WHERE config_known = 0;

CREATE TABLE removed_blobs (
    entry BIGINT NOT NULL,  -- an id in removed_manifests
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    PRIMARY KEY (entry, digest)
) WITHOUT ROWID;
CREATE INDEX removed_blobs_by_digest ON removed_blobs (digest);

CREATE TABLE takedowns (
    user_did TEXT NOT NULL,
    digest TEXT NOT NULL,  -- empty for the whole account
    named TEXT NOT NULL,  -- what the admin named: the same, or an index that this manifest is a child of
    reason TEXT NOT NULL,
    at BIGINT NOT NULL,
    PRIMARY KEY (user_did, digest, named)
) WITHOUT ROWID;

-- What the hold knows of users' own PDSes.

CREATE TABLE pds_readings (
    user_did TEXT PRIMARY KEY,
    pds_url TEXT NOT NULL,
    rev TEXT NOT NULL,  -- the highest revision seen there, or empty
    settled TEXT  -- all that the last reading depended on, if it left nothing to do
) WITHOUT ROWID;

CREATE TABLE pds_records (
    user_did TEXT NOT NULL,
    digest TEXT NOT NULL,
    cid TEXT,  -- NULL if the record has not been seen since the last push
    suspect BIGINT NOT NULL,
    copy_due_at BIGINT,  -- when to fetch the manifest's bytes and tags
    copy_attempts BIGINT NOT NULL,
    PRIMARY KEY (user_did, digest)
) WITHOUT ROWID;
CREATE INDEX pds_records_to_copy ON pds_records (copy_due_at) WHERE copy_due_at IS NOT NULL;
CREATE INDEX pds_records_suspect ON pds_records (user_did) WHERE suspect = 1;

INSERT INTO pds_records (user_did, digest, suspect, copy_due_at, copy_attempts)
SELECT DISTINCT user_did, digest, 0, 0, 0 FROM manifests WHERE direct = 0 AND user_did NOT LIKE 'did:key:%';

CREATE TABLE pds_tags (
    user_did TEXT NOT NULL,
    repository TEXT NOT NULL,
    tag TEXT NOT NULL,
    digest TEXT NOT NULL,
    gone BIGINT NOT NULL,  -- its record has been deleted, perhaps along with the manifest's
    PRIMARY KEY (user_did, repository, tag)
) WITHOUT ROWID;
CREATE INDEX pds_tags_by_digest ON pds_tags (user_did, digest);

-- Records that reconciliation must not take for a new push.
CREATE TABLE ignored_records (
    owner BLOB NOT NULL,  -- a hash of the DID, as these rows outlast the erasure of an account
    digest TEXT NOT NULL,
    reason TEXT NOT NULL,
    cid TEXT,  -- NULL if it is not known yet, and empty if there was no record
    at BIGINT NOT NULL,
    unseen_since BIGINT,
    PRIMARY KEY (owner, digest)
) WITHOUT ROWID;
CREATE INDEX ignored_records_unseen ON ignored_records (unseen_since) WHERE unseen_since IS NOT NULL;
