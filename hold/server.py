"""Serving a hold over HTTP, from start-up to a clean stop."""

import asyncio
import gc as garbage
import os
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
import uvloop
from aiohttp import web

from hold import __version__
from hold.app import Hold, open_hold
from hold.blobs.disk import DiskStore
from hold.clock import SECOND, Clock
from hold.errors import SetupError
from hold.logs import configure_logging
from hold.monitoring.readiness import READINESS, Readiness
from hold.settings import Settings
from hold.settings.server import split_address
from hold.web.site import add_console
from hold.xrpc import (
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
from hold.xrpc.methods import MAX_BODY_BYTES
from hold.xrpc.traffic import TRAFFIC, Traffic, log_request

log = structlog.get_logger()

_XRPC_MODULES = (
    login,
    alerts,
    audit,
    billing,
    crew,
    downloads,
    firehose,
    gc,
    manifests,
    metering,
    pulls,
    quota,
    quota_policy,
    repo,
    sync,
    uploads,
)
_READ_BUFFER = 512 * 1024
_FIRST_STEPS = """
This is a new hold: {did}
Its keys are in {data_dir}. Back them up: the signing key is the hold's identity.

Next, in another terminal:
  hold push IMAGE myapp:latest    push an OCI layout or a `docker save` archive
  hold quota                      see what it uses
  hold login                      get a link to the web console
  hold crew add DID               let someone else push

To serve an AppView, copy config.example.yaml to config.yaml, and set server.public_url and
registration.owner_did before you store anything: the public URL makes the hold's DID.
"""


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
    from hold.monitoring.metrics import metrics_application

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


def serve(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads the quota file."""
    configure_logging(settings.log_level, settings.log_format)
    uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    hung_up = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    is_new = not settings.signing_key_path.exists()
    async with running(settings) as hold:
        _report_start(hold, is_new=is_new)
        _collect_less_garbage()
        reloader = asyncio.create_task(_reload_on(hung_up, hold))
        await stop.wait()
        log.info("stopping")
        reloader.cancel()


def _collect_less_garbage() -> None:
    """What exists by now is there to stay, and a request's objects are freed by their reference counts."""
    garbage.freeze()
    garbage.set_threshold(20_000)


async def _reload_on(signalled: asyncio.Event, hold: Hold) -> None:
    while await signalled.wait():
        signalled.clear()
        await hold.policy_file.reload_on_signal()


def _report_start(hold: Hold, *, is_new: bool) -> None:
    settings, table = hold.settings, hold.tiers.table
    for warning in dict.fromkeys([*settings.warnings, *table.warnings]):
        log.warning(warning)
    if settings.quota.enabled and not table.tiers and settings.quota.default_limit is None:
        log.warning("no tiers and no quota.default_limit are set, so every member is unlimited")
    log.info(
        "serving",
        version=__version__,
        did=hold.did,
        url=hold.url,
        addr=settings.server.addr,
        captain=hold.access.captain,
        storage=hold.store.location,
    )
    if is_new:
        # On standard output, so that the log on standard error stays JSON.
        sys.stdout.write(_FIRST_STEPS.format(did=hold.did, data_dir=settings.data_dir))
        sys.stdout.flush()
