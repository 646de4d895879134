"""Alerts: where they go, and their delivery by webhook and e-mail from a durable queue."""
