"""A storage back end for ATCR. `hold.client` is the public Python API; every other module is internal."""

__version__ = "0.1.0"
