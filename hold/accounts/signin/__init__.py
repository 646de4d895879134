"""Signing in to the console, by a one-time link or ATProto OAuth. Also keeps the sessions and users' known handles."""
