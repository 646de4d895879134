"""The server process, and the ways in to it: XRPC, the web console and monitoring."""
