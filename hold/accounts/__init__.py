"""A user's own account: signing in to the console, and exporting or erasing their data."""
