"""The life of a blob, from its upload to its deletion. Only this package writes the tables `blobs` and `claims`.

Start with `states.py`. `keep_rule.py` says when a blob may be deleted, and `deletion.py` deletes it.
"""
