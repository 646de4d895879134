"""A thin interface over SQLite and PostgreSQL, and the schema's migrations."""
