"""Container images as files: reading and writing them, and moving them through a hold."""
