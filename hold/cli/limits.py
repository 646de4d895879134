"""Reading and showing limits, for the quota, override and pool commands."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from hold.base.units import format_size
from hold.cli.output import print_table, say
from hold.policy.quota.resources import amount_parser, format_amount


def parse_amount(resource: str, text: str) -> int | None:
    """A count or a size, as the resource is measured. None is unlimited."""
    try:
        return amount_parser(resource)(text)
    except ValueError as error:
        raise click.UsageError(f"{resource}: {error}") from None


def print_limits(limits: Sequence[Mapping[str, Any]]) -> None:
    """Each resource, followed by the steps that led to its limit."""
    rows = []
    for limit in limits:
        resource = limit["resource"]
        used = format_amount(resource, limit["used"]) if "used" in limit else None
        for number, step in enumerate(limit["steps"]):
            heading = (" ", " ", " ") if number else (resource, used, limit["mode"])
            rows.append((*heading, format_amount(resource, step.get("limit")), step["why"]))
    print_table(("Resource", ">Used", "Mode", ">Limit", "Because"), rows)


def print_pool(pool: Mapping[str, Any]) -> None:
    say(f"Pool {pool['name']} ({pool['state']})", "bold")
    if pool["description"]:
        say(pool["description"])
    print_limits(pool["limits"])
    if pool.get("shares"):
        _print_shares(pool["shares"], pool["used"])
    else:
        print_table(("Member",), ([member] for member in pool["members"]), empty="It has no members.")


def _print_shares(shares: Sequence[Mapping[str, Any]], total: int) -> None:
    rows = [
        (
            each["userDid"],
            format_size(each["used"]),
            format_size(each["exclusiveSize"]),
            f"{each['used'] / (total or 1):.0%}",
        )
        for each in shares
    ]
    print_table(("Member", ">Used", ">Only theirs", ">Share"), rows)
    if in_common := total - sum(each["exclusiveSize"] for each in shares):
        say(
            f"{format_size(in_common)} is in layers that several members have. "
            "The pool counts those once, so the shares add up to more than 100%."
        )
