"""`hold token`."""

import click

from hold.base.clock import SECOND, Clock, format_instant
from hold.base.quantities import Duration
from hold.cli.connection import hold_options, key_option, new_client, signing_key
from hold.cli.options import json_option
from hold.cli.output import report
from hold.cli.params import DURATION, Parsed
from hold.cli.running import run
from hold.client import HoldClient
from hold.client.xrpc import full_name
from hold.protocol.identity.tokens import mint_token, parse_token


@click.command("token")
@click.argument("method", type=Parsed("method", full_name), required=False)
@click.option("--lifetime", type=DURATION, default="10m", show_default=True, help="How long it is valid.")
@key_option
@hold_options
@json_option
def command(method: str | None, lifetime: Duration) -> None:
    """Print a token signed with your key, for `Authorization: Bearer`.

    Without METHOD it can push and pull. An admin method needs a token of its own, as from `hold token runGc`.
    """
    if lifetime < SECOND:
        raise click.BadParameter("must be at least 1s", param_hint="--lifetime")
    key = signing_key()
    audience = run(_did_of(new_client()))
    token = mint_token(key, audience=audience, now=Clock().now(), method=method, lifetime=lifetime)
    claims = parse_token(token).claims
    data = {"token": token, "issuer": claims.issuer, "audience": audience, "method": method}
    report(data | {"expiresAt": format_instant(claims.expires_at)}, token)


async def _did_of(client: HoldClient) -> str:
    async with client:
        return await client.hold_did()
