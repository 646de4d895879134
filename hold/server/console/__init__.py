"""The web console: server-rendered pages over the same services as XRPC."""
