"""Pull limits, passes and packs, and the request-rate limit of the costly public routes."""
