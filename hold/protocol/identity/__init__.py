"""Who is calling: DIDs, handles, service tokens, key files, and the one client for outbound requests."""
