"""The one error that this package raises about an image."""


class ImageError(Exception):
    """The message names the file or digest, and the fault."""
