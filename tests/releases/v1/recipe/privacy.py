"""Makes sure that the made files say nothing about the machine that made them."""

import gzip
import re
import socket
import sys
import tempfile
from pathlib import Path

_URL_HOST = re.compile(rb"https?://([\w.-]+)")
_HARMLESS_HOST = re.compile(rb"127\.0\.0\.1|localhost|[\w.-]+\.test")


def require_nothing_local(folder):
    paths = (f"{tempfile.gettempdir()}/", f"{Path.home()}/", sys.prefix)
    # A host name can be so short that random bytes spell it, so it counts only where text surrounds it.
    host_name = rf"""["'@/ ]{re.escape(socket.gethostname())}["':/. ]"""
    local = re.compile("|".join([*map(re.escape, paths), host_name]).encode())
    for file in folder.rglob("*"):
        if file.is_file():
            content = gzip.decompress(file.read_bytes()) if file.suffix == ".backup" else file.read_bytes()
            hosts = [host for host in _URL_HOST.findall(content) if not _HARMLESS_HOST.match(host)]
            if found := local.findall(content) + hosts:
                raise SystemExit(f"{file.relative_to(folder)} contains {found[0].decode()}")
