"""Metering: how many byte-hours each repository has stored and how many bytes were downloaded from it.

Reports give these figures by user, or by the partner that a repository is attributed to.
"""
