"""Counts of what this process has done. Every label's values come from the code, none from a caller."""

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Histogram

from hold.backends.db.base import Tx
from hold.images.gc.report import Report
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.resources import CREW, PHYSICAL_STORAGE, USER_RESOURCES
from hold.server.traffic import ERROR

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_WEBSOCKET = 101


class ActivityMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"hold_{name}", meaning, labels, registry=registry)

        self.commits = counter("commits", "Signed commits.")
        self._requests = counter("requests", "Requests that have ended.", "route", "status")
        self._errors = counter("errors", "Error answers, by XRPC name.", "error")
        self._refusals = counter("quota_refusals", "Requests refused by a hard limit.", "resource")
        self._gc_runs = counter("gc_runs", "Collections that have ended, dry runs aside.", "status")
        self._gc_blobs = counter("gc_deleted_blobs", "Blobs that collections deleted.")
        self._gc_bytes = counter("gc_reclaimed_bytes", "Bytes that collections deleted.")
        self._seconds = Histogram(
            "hold_request_duration_seconds", "Time to answer.", ["route"], buckets=_SECONDS, registry=registry
        )
        # Prometheus sees no increase in a series that begins at 1.
        for resource in (*USER_RESOURCES, CREW, PHYSICAL_STORAGE):
            self._refusals.labels(resource)
        for status in ("finished", "halted", "failed"):
            self._gc_runs.labels(status)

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

    async def gc_ended(self, _: Tx, report: Report) -> None:
        if not report.dry_run:
            self._gc_runs.labels(report.status).inc()
            self._gc_blobs.inc(report.deleted_blobs)
            self._gc_bytes.inc(report.reclaimed_bytes)
