"""Applies environment variables to a draft. Key `a.b` is `HOLD_A_B`; an empty variable counts as unset."""

import re
from collections.abc import Mapping
from typing import Any

from hold.settings.aliases import CLI_VARIABLES, VARIABLE_ALIASES
from hold.settings.draft import Draft
from hold.settings.schema import ANY_NAME, dotted, entry_of, item_of, nearest, variable_for
from hold.settings.yamlfile import Key, parse_yaml


def apply_environment(draft: Draft[Any], env: Mapping[str, str]) -> None:
    texts = {name: text.strip() for name, text in env.items() if text.strip()}
    if "AWS_SESSION_TOKEN" in texts:
        # Temporary keys work only with their token, so the AWS SDK must read all three itself.
        texts.pop("AWS_ACCESS_KEY_ID", None)
        texts.pop("AWS_SECRET_ACCESS_KEY", None)
    keys = _keys_by_variable(draft)
    for name, key in keys.items():
        if name in texts:
            _apply(draft, key, draft.kinds[key], name, texts[name])
    for name in sorted(texts.keys() - keys.keys() - CLI_VARIABLES):
        if name.startswith("HOLD_") and not _apply_to_entry(draft, name, texts[name]):
            draft.warnings.append(f"{name}: {_why_ignored(draft, name, [*keys, *CLI_VARIABLES])}")


def _keys_by_variable(draft: Draft[Any]) -> dict[str, Key]:
    """The key that each variable sets. They are applied in this order, so aliases come first and full names win."""
    keys = {dotted(key): key for key in draft.kinds if ANY_NAME not in key}
    aliases = VARIABLE_ALIASES | {
        variable_for(tuple(old.split("."))): new for old, new in draft.aliases.items()
    }
    known = {name: keys[target] for name, target in aliases.items() if target in keys}
    return known | {variable_for(key): key for key in keys.values()}


def _apply(draft: Draft[Any], key: Key, kind: Any, name: str, text: str) -> None:
    structured = (entry_of(kind) or item_of(kind)) and text.startswith(("[", "{"))
    draft.set(key, parse_yaml(text, name).value if structured else text, kind, name)


def _apply_to_entry(draft: Draft[Any], name: str, text: str) -> bool:
    """Set a key inside a map, as HOLD_QUOTA_TIERS_BOSUN_QUOTA does. Returns whether the name matched such a key.

    If the name matches several keys, the longest is used.
    """
    patterns = sorted((key for key in draft.kinds if ANY_NAME in key), key=lambda key: -len(dotted(key)))
    for pattern in patterns:
        if match := re.fullmatch(variable_for(pattern).replace(ANY_NAME, "(.+)"), name):
            words = iter(match.groups())
            key: Key = ()
            for part in pattern:
                key += (_entry_name(draft.get(key), next(words)) if part == ANY_NAME else part,)
            _apply(draft, key, draft.kinds[pattern], name, text)
            return True
    return False


def _entry_name(entries: Any, word: str) -> str:
    names: list[str] = list(entries) if isinstance(entries, dict) else []
    return next((name for name in names if re.sub(r"\W", "_", name).upper() == word), word.lower())


def _why_ignored(draft: Draft[Any], name: str, known: list[str]) -> str:
    for key, reason in draft.unused.items():
        if f"{name}_".startswith(variable_for(tuple(key.split("."))) + "_"):
            return f"unused: {reason}"
    guess = nearest(name.removeprefix("HOLD_"), [other[5:] for other in known if other.startswith("HOLD_")])
    return "unknown variable, ignored" + (f"; did you mean HOLD_{guess}?" if guess else "")
