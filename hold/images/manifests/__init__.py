"""Pushing and deleting manifests, and each repository's pull and push counts."""
