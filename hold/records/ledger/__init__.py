"""Which user references which blob: layer and manifest records, their indexes, and the totals over them."""
