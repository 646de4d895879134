"""Templates and static files. Whatever a template prints is escaped."""

import hashlib
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from yarl import URL

from hold import __version__
from hold.billing.money import format_money
from hold.clock import parse_instant, to_datetime
from hold.quota.resources import COUNTED_RESOURCES, format_amount
from hold.units import format_duration, format_size
from hold.web import charts

if TYPE_CHECKING:
    from jinja2 import Environment

STATIC_TYPES = {"console.css": "text/css", "icon.svg": "image/svg+xml"}

_RESOURCE_NAMES = {
    "storage": "Storage",
    "repository_storage": "Storage in one repository",
    "blob_size": "Size of one blob",
    "repositories": "Repositories",
    "manifests": "Manifests",
    "downloads": "Downloads a month",
}


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def static_file(name: str) -> bytes:
    return (files("hold.web") / "static" / name).read_bytes()


def link(path: str, /, **query: object) -> str:
    return str(URL(path).with_query({name: str(value) for name, value in query.items() if value is not None}))


@cache
def _static_url(name: str) -> str:
    """Changes with the file, so that browsers may keep it for good."""
    return link(f"/static/{name}", v=hashlib.sha256(static_file(name)).hexdigest()[:12])


def _date(instant: int | str) -> str:
    return _moment(instant)[:10]


def _moment(instant: int | str) -> str:
    moment = to_datetime(parse_instant(instant) if isinstance(instant, str) else instant)
    return moment.strftime("%Y-%m-%d %H:%M UTC")


def _amount(amount: int | None, resource: str) -> str:
    is_count = amount is not None and resource in COUNTED_RESOURCES
    return f"{amount:,}" if is_count else format_amount(resource, amount)


def _counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _sentence(message: str) -> str:
    """A service's message as a sentence. A DID, handle or setting at its start keeps its case."""
    if message.partition(" ")[0].rstrip(",").isalpha():
        message = message[0].upper() + message[1:]
    return message if message.endswith((".", "?")) else f"{message}."


def _abridged(text: str) -> str:
    return text if len(text) <= 32 else f"{text[:18]}…{text[-6:]}"


@cache
def _environment() -> "Environment":
    # Imported here, so that a hold whose console nobody opens starts sooner.
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("hold.web"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        size=format_size,
        duration=format_duration,
        money=format_money,
        number="{:,}".format,
        date=_date,
        moment=_moment,
        amount=_amount,
        counted=_counted,
        sentence=_sentence,
        abridged=_abridged,
        resource_name=lambda resource: _RESOURCE_NAMES.get(resource, resource),
    )
    environment.globals.update(
        link=link, static=_static_url, share=charts.share, plot=charts.plot, version=__version__
    )
    return environment
