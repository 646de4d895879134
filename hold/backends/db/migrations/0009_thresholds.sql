-- The alert thresholds reached for each limit other than storage. A subject is as in quota_marks.
CREATE TABLE quota_thresholds (
    subject TEXT NOT NULL,
    resource TEXT NOT NULL,
    scope TEXT NOT NULL,  -- the repository or the month that the limit is for, or empty
    own_threshold BIGINT NOT NULL,
    operator_threshold BIGINT NOT NULL,
    PRIMARY KEY (subject, resource, scope)
) WITHOUT ROWID;
