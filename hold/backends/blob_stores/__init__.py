"""Blob storage: one contract, kept by a local disk and by S3."""
