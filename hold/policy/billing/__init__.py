"""Selling packages, extra storage and credits through Stripe, and letting users spend their credits.

A package is a named set of higher limits, which a user subscribes to or is given by an admin.
"""
