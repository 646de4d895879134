"""Removing many images at once: by a user's retention policies, by a rule that is given once, or by their names."""
