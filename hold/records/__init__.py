"""The hold's signed repo, and what is kept in step with it: crew, usage, each blob's lifetime and the audit log."""
