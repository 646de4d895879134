"""Real nginx and Caddy with the recipes in the manual. Only the addresses and the certificate are changed."""

import re

from tests.support.images import tool
from tests.support.needs import ROOT, free_port
from tests.support.programs import installed, serving

NGINX_CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
{recipe}
}}
"""
_CADDY_CONFIG = """{{
    admin off
    auto_https off
    ocsp_stapling off
}}
{recipe}
"""


class _Proxy:
    """`in_front_of(url)` serves TLS at `self.url` for the length of a `with` block."""

    def __init__(self, home):
        installed(self.program)
        home.mkdir()
        self._home, self._port = home, free_port()
        self.host = f"localhost:{self._port}"
        self.url = f"https://{self.host}"
        self.certificate, self._key = home / "hold.pem", home / "hold.key"
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", self._key)
        names = ("-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost")
        tool("openssl", "req", "-x509", *key, *names, "-out", self.certificate)


class Nginx(_Proxy):
    program = "nginx"

    def in_front_of(self, url):
        changes = {
            "listen 443 ": f"listen 127.0.0.1:{self._port} ",
            "hold.example.com": "localhost",
            "http://127.0.0.1:8080": url,
            "/etc/ssl/hold.pem": str(self.certificate),
            "/etc/ssl/hold.key": str(self._key),
        }
        config = self._home / "nginx.conf"
        config.write_text(NGINX_CONFIG.format(recipe=_recipe("nginx", changes)))
        return serving("nginx", self._home, self._port, "-p", self._home, "-c", config, "-e", "stderr")


class Caddy(_Proxy):
    program = "caddy"

    def in_front_of(self, url):
        site = f"{self.url} {{\n    bind 127.0.0.1\n    tls {self.certificate} {self._key}"
        changes = {"hold.example.com {": site, "127.0.0.1:8080": url.removeprefix("http://")}
        config = self._home / "Caddyfile"
        config.write_text(_CADDY_CONFIG.format(recipe=_recipe("caddyfile", changes)))
        return serving("caddy", self._home, self._port, "run", "--config", config, "--adapter", "caddyfile")


def _recipe(language, changes):
    manual = (ROOT / "docs/operations.md").read_text()
    [recipe] = re.findall(rf"^```{language}\n(.*?)^```", manual, re.DOTALL | re.MULTILINE)
    for old, new in changes.items():
        assert old in recipe, f"the {language} recipe no longer has {old!r}"
        recipe = recipe.replace(old, new)
    return recipe
