"""Settings, their variables and the quota file's keys. A renamed key counts as kept while it has an alias."""

from typing import Literal, get_args, get_origin

from hold.settings import Settings
from hold.settings.aliases import CLI_VARIABLES, KEY_ALIASES, VARIABLE_ALIASES
from hold.settings.quota import TierFile
from hold.settings.schema import all_keys, dotted, variable_for


def setting_lines():
    kinds = dict(all_keys(Settings))
    for alias, target in KEY_ALIASES.items():
        kinds[_key(alias)] = kinds[_key(target)]
    for key, kind in kinds.items():
        yield from _key_lines("setting", key, kind)
        yield f"variable {variable_for(key)}"
    for key, kind in all_keys(TierFile):
        yield from _key_lines("quota-file", key, kind)
    yield from (f"variable {name}" for name, target in VARIABLE_ALIASES.items() if _key(target) in kinds)
    yield from (f"variable {name}" for name in CLI_VARIABLES)


def _key(text):
    return tuple(text.split("."))


def _key_lines(place, key, kind):
    yield f"{place} {dotted(key)}"
    if get_origin(kind) is Literal:
        yield from (f"{place} {dotted(key)} = {choice}" for choice in get_args(kind))
