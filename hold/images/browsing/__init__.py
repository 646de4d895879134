"""Images as people look through them. Nothing here counts as a pull."""
