"""Small values and helpers that every other group uses: time, sizes, digests, errors, logs and text."""
