"""Counts of the requests that this process has answered. No label takes its value from a caller."""

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Histogram

from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.resources import CREW, PHYSICAL_STORAGE, USER_RESOURCES
from hold.server.traffic import ERROR

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_WEBSOCKET = 101


class RequestMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"hold_{name}", meaning, labels, registry=registry)

        self._requests = counter("requests", "Requests that have ended.", "route", "status")
        self._errors = counter("errors", "Error answers, by XRPC name.", "error")
        self._refusals = counter("quota_refusals", "Requests refused by a hard limit.", "resource")
        self._seconds = Histogram(
            "hold_request_duration_seconds", "Time to answer.", ["route"], buckets=_SECONDS, registry=registry
        )
        # Start each series at 0. Prometheus would miss the first refusal if the series first appeared as 1.
        for resource in (*USER_RESOURCES, CREW, PHYSICAL_STORAGE):
            self._refusals.labels(resource)

    def request_ended(self, request: web.Request, status: int, seconds: float) -> None:
        resource = request.match_info.route.resource
        route = resource.canonical.removeprefix("/xrpc/") if resource else "unknown"
        self._requests.labels(route, status).inc()
        if status != _WEBSOCKET:
            self._seconds.labels(route).observe(seconds)
        if error := request.get(ERROR):
            self._errors.labels(error.name).inc()
            if isinstance(error, QuotaExceeded):
                self._refusals.labels(error.resource).inc()
