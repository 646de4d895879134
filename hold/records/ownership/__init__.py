"""Which database owns the store. Only the owner deletes from it."""
