"""The routes and metrics of a running hold."""

import re
from unittest import mock

from aiohttp import web

from tests.support.needs import free_port

_VERBS = ("GET", "POST", "PUT", "DELETE")
_UNUSED_VERB = "PATCH"


async def served_lines(start_hold):
    metrics_address = f"127.0.0.1:{free_port()}"
    # Watching aiohttp finds the routes wherever the hold's own modules declare them.
    with mock.patch.object(web.AppRunner, "setup", autospec=True, side_effect=web.AppRunner.setup) as setup:
        hold = await start_hold(
            monitoring={"metrics_addr": metrics_address},
            # With these the Stripe routes are served. Nothing here calls Stripe.
            billing={
                "stripe_secret_key": "sk_test_standin",
                "stripe_webhook_secret": "whsec_standin",
                "stripe_api_base": f"http://{metrics_address}",
            },
        )
    lines = set()
    for call in setup.call_args_list:
        for route in call.args[0].app.router.routes():
            lines |= await _route_lines(hold, route)
    async with hold.http.get(f"http://{metrics_address}/metrics", raise_for_status=True) as response:
        metrics = re.findall(r"^# TYPE (hold_\w+) (\w+)$", await response.text(), re.MULTILINE)
    return lines | {f"metric {name}: {kind}" for name, kind in metrics}


async def _route_lines(hold, route):
    path = re.sub(r"\{\w+\}", "{}", route.resource.canonical)
    if path.startswith("/static/"):
        return set()  # only the console's own pages name these
    verbs = await _verbs_taken(hold, path) if route.method == "*" else [route.method]
    return {f"route {path}", *(f"route {path} {verb}" for verb in verbs)}


async def _verbs_taken(hold, path):
    """A handler that is given every verb takes those that it does not answer as it does an unused one."""

    async def answer(verb):
        async with hold.http.request(verb, hold.url + path, allow_redirects=False) as response:
            return response.status, await response.read()

    status, refusal = await answer(_UNUSED_VERB)
    return [
        verb
        for verb in _VERBS
        if await answer(verb) != (status, refusal.replace(_UNUSED_VERB.encode(), verb.encode()))
    ]
