"""The captain, the crew, and what each may do."""
