"""Subscriptions, extra storage and credits."""
