"""What the database knows of the blobs in storage: their sizes, their grace, and who has a claim on them."""
