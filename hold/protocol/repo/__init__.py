"""Pure ATProto: syntax, CIDs, CBOR, CAR files, the tree, commits, frames and keys. No I/O and no clock."""
