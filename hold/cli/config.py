"""Finds the local hold's settings, the same way for the server and for every other command."""

import os
from collections.abc import Mapping
from pathlib import Path

import click

from hold.cli.options import F, given, shared_option
from hold.settings import Settings, load_settings


def config_options(function: F) -> F:
    path = click.Path(path_type=Path)
    function = shared_option("--data-dir", type=path, help="The hold's data. Default: ./data")(function)
    file_help = "The settings file. Default: HOLD_CONFIG, else ./config.yaml"
    return shared_option("--config", type=path, help=file_help)(function)


def local_settings(flags: Mapping[str, object] | None = None) -> Settings:
    """`flags` has dotted keys, and None for a flag that was not given."""
    data_dir = given("--data-dir")
    flags = {"data_dir": data_dir and str(data_dir), **(flags or {})}
    return load_settings(given("--config"), env=os.environ, flags=flags)
