"""The Prometheus endpoint. It listens on `monitoring.metrics_addr`. If that is not set, no metrics are collected."""

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics
from prometheus_client.exposition import choose_encoder

from hold.server.monitoring.request_metrics import RequestMetrics
from hold.server.monitoring.state_metrics import StateMetrics


class Metrics:
    def __init__(self, state: StateMetrics) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._state = state
        self._registry = CollectorRegistry()
        self._registry.register(state)
        ProcessCollector(registry=self._registry)
        self.requests = RequestMetrics(self._registry)

    def application(self) -> web.Application:
        application = web.Application()
        application.router.add_get("/metrics", self._scrape)
        return application

    async def _scrape(self, request: web.Request) -> web.Response:
        await self._state.refresh()
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={"Content-Type": content_type})
