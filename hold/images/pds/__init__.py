"""Users' own PDSes: asking them, and what the hold remembers of their answers."""
