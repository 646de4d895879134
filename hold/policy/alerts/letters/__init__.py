"""What an alert's e-mail says: what happened, what follows and what to do. A new kind of alert needs a writer here."""
