"""What the hold runs on: the database, the blob stores, and the scheduler of periodic jobs."""
