"""Limits on how often a client may pull images, and on the rate of requests to the costly public routes.

A pass is a token from the captain that gives its bearer a higher allowance. A pack is extra pulls that a user bought.
"""
