"""Quotas: working out each limit, following usage, and admitting or refusing pushes and uploads.

A pool is a group of users who share limits. An override is an admin's exception to one limit of a user or a pool.
A subject is whoever a limit or a usage figure belongs to: a user's DID, or `pool:NAME`. The hold's own totals use
the two subjects that `history.py` defines.
"""
