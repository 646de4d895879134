"""The hold's own ATProto repo as it is stored: writing commits, reading records, and the event log."""
