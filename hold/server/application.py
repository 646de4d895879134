"""Serving a hold over HTTP, from start-up to a clean stop."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from hold.app import Hold, open_hold
from hold.backends.blob_stores.disk import DiskStore
from hold.base.clock import SECOND, Clock
from hold.base.errors import SetupError
from hold.base.quantities import KB
from hold.server.console.site import add_console
from hold.server.monitoring.readiness import READINESS, Readiness
from hold.server.traffic import TRAFFIC, Traffic, log_request
from hold.server.xrpc import (
    alerts,
    audit,
    billing,
    crew,
    downloads,
    firehose,
    gc,
    login,
    manifests,
    metering,
    pulls,
    quota,
    quota_policy,
    repo,
    sync,
    uploads,
)
from hold.server.xrpc.methods import MAX_BODY_BYTES
from hold.settings import Settings
from hold.settings.server import split_address

_XRPC_MODULES = (
    alerts,
    audit,
    billing,
    crew,
    downloads,
    firehose,
    gc,
    login,
    manifests,
    metering,
    pulls,
    quota,
    quota_policy,
    repo,
    sync,
    uploads,
)
_READ_BUFFER = 512 * KB


def make_application(hold: Hold) -> web.Application:
    traffic = Traffic()
    application = web.Application(middlewares=[traffic.handle], client_max_size=MAX_BODY_BYTES)
    application[TRAFFIC] = traffic
    application[READINESS] = readiness = Readiness(hold.db)
    application.router.add_get("/xrpc/_ready", readiness.handle)
    if hold.settings.log_level == "debug":
        traffic.observers.append(log_request)
    application.add_routes(repo.identity_routes(hold))
    add_console(application, hold)
    application.add_routes(billing.stripe_routes(hold))
    for module in _XRPC_MODULES:
        application.add_routes(
            web.route("*", path, route) for path, route in module.methods.routes(hold).items()
        )
    if isinstance(hold.store, DiskStore):
        application.add_routes(uploads.signed_url_routes(hold, hold.store))
    return application


@asynccontextmanager
async def running(settings: Settings, clock: Clock | None = None) -> AsyncIterator[Hold]:
    """A hold that answers requests until the block ends, and then finishes those under way."""
    patience = settings.server.shutdown_timeout / SECOND
    async with open_hold(settings, clock or Clock()) as hold:
        application = make_application(hold)
        runner = web.AppRunner(
            application, access_log=None, shutdown_timeout=patience, read_bufsize=_READ_BUFFER
        )
        await runner.setup()
        try:
            site = await _listen(runner, "server.addr", settings.server.addr)
            async with _serving_metrics(hold, application[TRAFFIC]), hold.working():
                try:
                    yield hold
                finally:
                    application[READINESS].stopping = True
                    await hold.clock.sleep(settings.monitoring.drain_delay)
                    await site.stop()
                    await application[TRAFFIC].drain(patience)
        finally:
            await runner.cleanup()


@asynccontextmanager
async def _serving_metrics(hold: Hold, traffic: Traffic) -> AsyncIterator[None]:
    address = hold.settings.monitoring.metrics_addr
    if address is None:
        yield
        return
    from hold.server.monitoring.metrics import metrics_application

    runner = web.AppRunner(metrics_application(hold, traffic), access_log=None)
    await runner.setup()
    try:
        await _listen(runner, "monitoring.metrics_addr", address)
        yield
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, setting: str, address: str) -> web.TCPSite:
    site = web.TCPSite(runner, *split_address(address), backlog=1024)
    try:
        await site.start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise SetupError(f"{setting}: cannot listen on {address}: {cause}") from error
    return site
