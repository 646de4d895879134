"""Who is at a browser: sessions, one-time links, ATProto OAuth, and the handles that people go by."""
