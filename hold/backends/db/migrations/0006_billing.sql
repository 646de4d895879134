-- Money is in minor units. Nothing here is in the public repo.

-- What raises a user's limits: subscriptions, packages given by hand, and storage boosts.
CREATE TABLE billing_benefits (
    id TEXT PRIMARY KEY,  -- Stripe's, for a subscription
    user_did TEXT NOT NULL,
    origin TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    ends_at BIGINT NOT NULL,  -- in force until just before this; 0 when nothing is paid
    expires_at BIGINT,
    package TEXT,
    bytes BIGINT,
    status TEXT,
    renews BIGINT NOT NULL,
    customer TEXT,
    announced BIGINT NOT NULL DEFAULT 0  -- its start is in the audit log, and its end is not
) WITHOUT ROWID;
CREATE INDEX billing_benefits_by_user ON billing_benefits (user_did, ends_at);
CREATE INDEX billing_benefits_to_end ON billing_benefits (ends_at) WHERE announced = 1;

CREATE TABLE billing_packages_taken (
    user_did TEXT NOT NULL,
    package TEXT NOT NULL,
    PRIMARY KEY (user_did, package)
) WITHOUT ROWID;

-- Rows are only ever added.
CREATE TABLE credit_ledger (
    id BIGINT PRIMARY KEY,
    user_did TEXT NOT NULL,
    at BIGINT NOT NULL,
    amount BIGINT NOT NULL,
    balance BIGINT NOT NULL CHECK (balance >= 0),
    kind TEXT NOT NULL,
    note TEXT NOT NULL,
    reference TEXT NOT NULL  -- the payment, or the idempotency key, that it belongs to
);
CREATE INDEX credit_ledger_by_user ON credit_ledger (user_did, id);
CREATE INDEX credit_ledger_by_reference ON credit_ledger (user_did, reference);

CREATE TABLE credit_purchases (
    id BIGINT PRIMARY KEY,  -- that of its ledger entry
    user_did TEXT NOT NULL,
    idempotency_key TEXT NOT NULL,
    at BIGINT NOT NULL,
    product TEXT NOT NULL,
    kind TEXT NOT NULL,
    price BIGINT NOT NULL,
    state TEXT NOT NULL,
    reason TEXT,
    report TEXT,  -- JSON
    UNIQUE (user_did, idempotency_key)
);
CREATE INDEX credit_purchases_by_state ON credit_purchases (state, id);

CREATE TABLE billing_invoices (
    id BIGINT PRIMARY KEY,
    user_did TEXT NOT NULL,
    stripe_id TEXT NOT NULL UNIQUE,  -- an invoice, or the Checkout Session of a one-off payment
    kind TEXT NOT NULL,
    description TEXT NOT NULL,
    amount BIGINT NOT NULL,
    currency TEXT NOT NULL,
    paid_at BIGINT NOT NULL,
    refunded BIGINT NOT NULL,
    disputed BIGINT NOT NULL,
    credits BIGINT NOT NULL
);
CREATE INDEX billing_invoices_by_user ON billing_invoices (user_did, id);

CREATE TABLE stripe_customers (
    id TEXT PRIMARY KEY,
    user_did TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    readings_begun BIGINT NOT NULL DEFAULT 0,
    reading_applied BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;
CREATE INDEX stripe_customers_by_user ON stripe_customers (user_did);

-- An event only says whose account to read again, so its body is not kept.
CREATE TABLE stripe_events (
    id TEXT PRIMARY KEY,
    customer TEXT,
    charge TEXT,  -- for an event that names no customer
    received_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    due_at BIGINT  -- NULL once it has been acted on
) WITHOUT ROWID;
CREATE INDEX stripe_events_due ON stripe_events (due_at) WHERE due_at IS NOT NULL;
