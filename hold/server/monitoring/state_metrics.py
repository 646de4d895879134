"""Figures that are read at each scrape. While the database is away, those that come from it are left out."""

import asyncio
from collections.abc import Iterable, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hold import __version__
from hold.app import Hold
from hold.base.clock import SECOND, parse_instant
from hold.base.errors import Unavailable
from hold.images.gc.report import latest_reports
from hold.policy.quota.history import HOLD_USED, last_noted
from hold.policy.quota.resources import PHYSICAL_STORAGE
from hold.records.blob_lifetime.totals import physical_bytes
from hold.records.pds.head import read_head

_ANSWER_SECONDS = 5


class StateMetrics(Collector):
    def __init__(self, hold: Hold) -> None:
        self._hold = hold
        self._metrics: list[Metric] = []

    def collect(self) -> Iterable[Metric]:
        return self._metrics

    async def refresh(self) -> None:
        hold = self._hold
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                stored = [*await self._bytes(), *await self._queues(), *await self._gc()]
        except (Unavailable, TimeoutError):
            stored = []
        self._metrics = [
            _by("version", "build_info", "The running release.", {__version__: 1}),
            _gauge("database_up", "Whether the database answered this scrape.", bool(stored)),
            _gauge("firehose_subscribers", "Open firehose connections.", hold.events.subscribers),
            _gauge(
                "replica_differences", "Ways in which other replicas differ.", len(hold.replicas.differences)
            ),
            *self._pulls(),
            *stored,
        ]

    def _pulls(self) -> list[Metric]:
        hold = self._hold
        pulls = CounterMetricFamily("hold_pulls", "Pulls, by what their limit did.", labels=["outcome"])
        for outcome in ("served", "delayed", "refused", "uncounted"):
            pulls.add_metric([outcome], hold.pulls.outcomes[outcome])
        return [
            pulls,
            _gauge("pulls_waiting", "Pulls that are being delayed.", hold.pulls.waiting.count),
            CounterMetricFamily("hold_download_bytes", "Blobs given a URL.", hold.downloads.bytes_issued),
        ]

    async def _bytes(self) -> list[GaugeMetricFamily]:
        hold = self._hold
        used = await last_noted(hold.db, HOLD_USED, hold.clock.now())
        return [
            _gauge("used_bytes", "What all users are charged for.", used),
            _gauge("physical_bytes", "What storage holds.", await physical_bytes(hold.db)),
            _gauge(
                "physical_limit_bytes", "Its limit.", hold.limit_reader.hold_limit(PHYSICAL_STORAGE).value
            ),
        ]

    async def _queues(self) -> list[GaugeMetricFamily]:
        hold = self._hold
        cursors = hold.events.cursors  # before the head, so that none is past it
        seq, now = (await read_head(hold.db)).seq, hold.clock.now()
        overdue = {
            name: max(now - (await hold.scheduler.due_at(name) or now), 0) / SECOND
            for name in hold.scheduler.jobs
        }
        return [
            _gauge("firehose_seq", "The latest event.", seq),
            _gauge(
                "firehose_lag_events", "Unsent to the slowest subscriber.", seq - min(cursors, default=seq)
            ),
            _by("status", "alert_deliveries", "The queue of alerts.", await hold.outbox.depth()),
            _by("name", "job_overdue_seconds", "How long a scheduled job has been due or running.", overdue),
        ]

    async def _gc(self) -> list[GaugeMetricFamily]:
        reports = await latest_reports(self._hold.db, self._hold.settings.gc.keep_reports)
        ended = [report for report in reports if "finishedAt" in report and not report["dryRun"]]
        good = next((report for report in ended if report["status"] == "finished"), None)
        return [
            _gauge(
                "gc_last_run_ok",
                "Whether the last collection finished, rather than halted or failed.",
                ended[0] is good if ended else None,
            ),
            _gauge(
                "gc_last_success_timestamp_seconds",
                "When a collection last finished.",
                parse_instant(good["finishedAt"]) / SECOND if good else None,
            ),
            _gauge(
                "gc_missing_blobs",
                "Referenced blobs that it did not find in storage.",
                good["missingBlobs"] if good else None,
            ),
        ]


def _gauge(name: str, meaning: str, value: float | None) -> GaugeMetricFamily:
    """With None, it has no sample."""
    return GaugeMetricFamily(f"hold_{name}", meaning, value)


def _by(label: str, name: str, meaning: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"hold_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
