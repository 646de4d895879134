-- How far each process has got with saving what it notes in memory. It keeps a batch from being saved twice.
CREATE TABLE saved_batches (
    process TEXT PRIMARY KEY,
    number BIGINT NOT NULL,
    answered BIGINT NOT NULL,  -- the latest request to save everything that it has carried out
    saved_at BIGINT NOT NULL
) WITHOUT ROWID;

-- A caller's bytes in a month are the sum of this table and monthly_downloads. That one counts against hard limits, so
-- the writer must never lock its rows.
CREATE TABLE batched_downloads (
    caller_did TEXT NOT NULL,
    month TEXT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (caller_did, month)
) WITHOUT ROWID;

-- To be taken from pull_packs, whose rows a purchase locks.
CREATE TABLE spent_pulls (user_did TEXT PRIMARY KEY, pulls BIGINT NOT NULL) WITHOUT ROWID;

-- A running total over each user's claims that are not pending. A user whose total is 0 has no row.
CREATE TABLE claim_totals (user_did TEXT PRIMARY KEY, bytes BIGINT NOT NULL) WITHOUT ROWID;
INSERT INTO claim_totals (user_did, bytes)
SELECT user_did, SUM(size) FROM claims WHERE state <> 'pending' GROUP BY user_did HAVING SUM(size) <> 0;
