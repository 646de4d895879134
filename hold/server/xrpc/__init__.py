"""The HTTP API. A handler authorizes, calls one service and formats the answer; it has no SQL and no rules."""
