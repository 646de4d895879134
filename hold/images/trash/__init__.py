"""Bringing removed manifests back, and giving them up for good."""
