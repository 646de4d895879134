"""A certificate for `localhost` that is its own authority."""

from tests.support.images import tool


class Certificate:
    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.path, self.key = folder / "certificate.pem", folder / "certificate.key"
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", self.key)
        names = ("-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost")
        tool("openssl", "req", "-x509", *key, *names, "-out", self.path)
