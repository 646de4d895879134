"""Looking after the data from outside the server: checks, backups, and moving in or out."""
