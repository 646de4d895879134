"""Storage over time, downloaded bytes, partners, and the reports made from them."""
