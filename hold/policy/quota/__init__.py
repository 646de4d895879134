"""Limits, and admitting pushes and uploads against them."""
