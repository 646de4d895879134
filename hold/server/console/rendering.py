"""Templates and static files. Whatever a template prints is escaped."""

import hashlib
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from yarl import URL

from hold import __version__
from hold.base.text import counted
from hold.base.units import format_size
from hold.policy.billing.money import format_money
from hold.server.console import charts, wording

if TYPE_CHECKING:
    from jinja2 import Environment

STATIC_TYPES = {"console.css": "text/css", "icon.svg": "image/svg+xml"}


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def static_file(name: str) -> bytes:
    return (files("hold.server.console") / "static" / name).read_bytes()


def link(path: str, /, **query: object) -> str:
    return str(URL(path).with_query({name: str(value) for name, value in query.items() if value is not None}))


@cache
def _static_url(name: str) -> str:
    """The URL contains a hash of the file, so browsers may cache it for ever."""
    return link(f"/static/{name}", v=hashlib.sha256(static_file(name)).hexdigest()[:12])


@cache
def _environment() -> "Environment":
    # Imported here, so that a hold whose console nobody opens starts sooner.
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("hold.server.console"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        size=format_size,
        money=format_money,
        number="{:,}".format,
        abridged=wording.abridged,
        amount=wording.amount,
        counted=counted,
        date=wording.date,
        details=wording.details,
        duration=wording.duration,
        moment=wording.moment,
        resource_name=wording.resource_name,
        sentence=wording.sentence,
    )
    environment.globals.update(
        link=link, static=_static_url, share=charts.share, plot=charts.plot, version=__version__
    )
    return environment
