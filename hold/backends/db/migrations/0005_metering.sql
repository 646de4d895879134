-- A day is counted from 1970 UTC.

-- One day's changes to the bytes booked to a repository. Each change is also multiplied by its time of day and
-- summed. In byte-milliseconds that would overflow at 100 GB, so it is kept as whole byte-hours and a rest.
CREATE TABLE metered_storage (
    user_did TEXT NOT NULL,
    repository TEXT NOT NULL,
    day BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    byte_hours BIGINT NOT NULL,
    byte_millis BIGINT NOT NULL,
    PRIMARY KEY (user_did, repository, day)
) WITHOUT ROWID;

CREATE TABLE metered_downloads (
    user_did TEXT NOT NULL,  -- the image's owner, or empty if the owner that was named does not hold the blob
    repository TEXT NOT NULL,
    day BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (user_did, repository, day)
) WITHOUT ROWID;

CREATE TABLE monthly_downloads (
    caller_did TEXT NOT NULL,
    month TEXT NOT NULL,  -- such as 2030-01
    bytes BIGINT NOT NULL,
    PRIMARY KEY (caller_did, month)
) WITHOUT ROWID;

CREATE TABLE partners (id TEXT PRIMARY KEY, name TEXT NOT NULL, created_at BIGINT NOT NULL) WITHOUT ROWID;

CREATE TABLE attributions (
    user_did TEXT NOT NULL,
    repository TEXT NOT NULL,
    partner TEXT NOT NULL,
    attributed_at BIGINT NOT NULL,
    earlier_byte_hours BIGINT NOT NULL,  -- what the repository had run up by then, which is not the partner's
    earlier_egress BIGINT NOT NULL,
    PRIMARY KEY (user_did, repository)
) WITHOUT ROWID;
CREATE INDEX attributions_by_partner ON attributions (partner, user_did, repository);
