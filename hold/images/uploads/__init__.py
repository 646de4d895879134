"""Multipart uploads: who owns them, how much they may hold, and how they become blobs."""
