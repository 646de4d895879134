"""The registry API at /v2/: the OCI Distribution Specification 1.1, with Docker's token flow."""
