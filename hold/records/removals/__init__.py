"""Manifests that have been removed and can still come back: by name, to the trash, or by a takedown."""
