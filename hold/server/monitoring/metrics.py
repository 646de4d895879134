"""The Prometheus endpoint. It has an address of its own, and without one nothing is counted."""

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics
from prometheus_client.exposition import choose_encoder

from hold.app import Hold
from hold.server.monitoring.activity_metrics import ActivityMetrics
from hold.server.monitoring.state_metrics import StateMetrics
from hold.server.traffic import Traffic


def metrics_application(hold: Hold, traffic: Traffic) -> web.Application:
    disable_created_metrics()  # type: ignore[no-untyped-call]
    registry, state = CollectorRegistry(), StateMetrics(hold)
    registry.register(state)
    ProcessCollector(registry=registry)
    activity = ActivityMetrics(registry)
    traffic.observers.append(activity.request_ended)
    hold.repo.commit_listeners.append(activity.commits.inc)
    hold.collector.listeners.append(activity.gc_ended)

    async def scrape(request: web.Request) -> web.Response:
        await state.refresh()
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    application = web.Application()
    application.router.add_get("/metrics", scrape)
    return application
