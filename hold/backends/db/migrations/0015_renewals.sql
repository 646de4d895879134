ALTER TABLE stripe_customers ADD COLUMN live BIGINT;  -- 0 in Stripe's test mode; NULL until Stripe has said which
ALTER TABLE stripe_customers ADD COLUMN unserved_since BIGINT;  -- since when its user may not push
ALTER TABLE stripe_customers ADD COLUMN found_at BIGINT;  -- set if it was found at Stripe, and not made by this database
ALTER TABLE stripe_customers ADD COLUMN changed_at BIGINT;  -- when its user's standing was last changed here

ALTER TABLE billing_benefits ADD COLUMN processing BIGINT NOT NULL DEFAULT 0;  -- a bank debit is on its way
ALTER TABLE billing_benefits ADD COLUMN stopping_for TEXT;  -- why the hold is asking Stripe to stop the renewal
ALTER TABLE billing_benefits ADD COLUMN stopped_for TEXT;  -- the same, once Stripe has stopped it
ALTER TABLE billing_benefits ADD COLUMN useless_since BIGINT;  -- since when its next period is known to be of no use

ALTER TABLE billing_invoices ADD COLUMN refund_due BIGINT NOT NULL DEFAULT 0;

-- What each user was sent to Stripe to pay for, for as long as that Checkout can be open.
CREATE TABLE stripe_checkouts (
    user_did TEXT NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    opened_at BIGINT NOT NULL,
    PRIMARY KEY (user_did, kind, name)
) WITHOUT ROWID;
