"""`hold key`. A private key is never printed."""

from pathlib import Path

import click

from hold.cli.config import config_options
from hold.cli.connection import key_option, signing_key
from hold.cli.options import json_option
from hold.cli.output import report
from hold.client import PrivateKey
from hold.protocol.identity.keyfiles import load_key, load_or_create_key


@click.group("key")
def command() -> None:
    """Keys identify people and CI jobs that have no ATProto account."""


@command.command("new")
@click.argument("path", type=click.Path(path_type=Path))
@json_option
def new(path: Path) -> None:
    """Write a new key to PATH, and print its DID for `hold crew add`."""
    if path.exists() or path.is_symlink():
        raise click.ClickException(f"{path} already exists, and a key is never overwritten")
    _report(load_or_create_key(path))


@command.command("show")
@click.argument("path", type=click.Path(path_type=Path), required=False)
@key_option
@config_options
@json_option
def show(path: Path | None) -> None:
    """Print the DID of the key in PATH, or of the key that commands sign in with."""
    _report(load_key(path) if path else signing_key())


def _report(key: PrivateKey) -> None:
    report({"did": key.public.did_key, "algorithm": key.public.jwt_alg}, key.public.did_key)
