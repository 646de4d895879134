"""Bringing the ledger in line with the manifest records in each user's own PDS."""
