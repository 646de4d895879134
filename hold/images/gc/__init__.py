"""Garbage collection: deciding which blobs nothing needs, and deleting them while pushes go on."""
