"""The one place that wires the services together."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager

import structlog

from hold.accounts.signin.authority import Authorities
from hold.accounts.signin.known_handles import KnownHandles
from hold.accounts.signin.oauth import OAuth, client_at
from hold.accounts.signin.sessions import Sessions
from hold.accounts.user_data import Accounts, PrivateData
from hold.backends.blob_stores.connect import make_signer, make_store
from hold.backends.blob_stores.disk import DiskStore
from hold.backends.db.base import Database, Tx
from hold.backends.db.connect import open_database
from hold.backends.scheduler import Scheduler
from hold.base.clock import DAY, HOUR, MINUTE, Clock
from hold.base.did import Did
from hold.base.errors import SetupError, Unavailable
from hold.images.gc.collector import NOT_ADOPTED, GarbageCollector
from hold.images.gc.explain import BlobExplainer
from hold.images.gc.manual_actions import ManualGcActions
from hold.images.gc.reconcile import HoldNames, Reconciler
from hold.images.gc.survey import StorageSurvey
from hold.images.gc.user_data import GcData
from hold.images.manifests.recorder import ManifestRecorder
from hold.images.manifests.remover import ManifestRemover
from hold.images.manifests.stats import RepositoryStats
from hold.images.record_deletion import RecordDeletion
from hold.images.uploads.service import Uploads
from hold.policy.alerts.contacts import Contacts
from hold.policy.alerts.delivery_worker import DeliveryWorker
from hold.policy.alerts.mail import MailSender
from hold.policy.alerts.model import EMAIL, WEBHOOK, Sender, operator_destinations
from hold.policy.alerts.outbox import Outbox
from hold.policy.alerts.service import Alerts
from hold.policy.alerts.webhook import WebhookSender
from hold.policy.billing.benefits import Benefits
from hold.policy.billing.integrity_checks import IntegrityChecks
from hold.policy.billing.offers import require_known_tiers
from hold.policy.billing.service import Billing
from hold.policy.billing.user_data import BillingData
from hold.policy.metering.downloads import DownloadMeter
from hold.policy.metering.partners import Partners
from hold.policy.metering.reports import MeteringReports
from hold.policy.metering.storage import StorageMeter
from hold.policy.metering.user_data import MeteringData
from hold.policy.pulls.addresses import ClientAddresses
from hold.policy.pulls.counters import Counters, SqlCounters
from hold.policy.pulls.limiter import PullLimiter
from hold.policy.pulls.outages import CounterOutageReporter
from hold.policy.pulls.passes import Passes
from hold.policy.pulls.rates import RequestRates
from hold.policy.quota.admin import QuotaAdmin
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.policy.quota.limit_reader import LimitReader
from hold.policy.quota.overview import Overview
from hold.policy.quota.reload import PolicyFile
from hold.policy.quota.resources import DOWNLOADS
from hold.policy.quota.status import QuotaStatusReader
from hold.policy.quota.usage_tracker import UsageTracker
from hold.policy.quota.user_data import QuotaData
from hold.policy.replicas import Replicas
from hold.protocol.identity.document import audiences_of, did_document, did_web_of, handle_of
from hold.protocol.identity.handles import HandleResolver
from hold.protocol.identity.keyfiles import derive_secret, load_or_create_key
from hold.protocol.identity.outbound import Outbound
from hold.protocol.identity.resolver import DidResolver
from hold.protocol.identity.verifier import TokenVerifier
from hold.protocol.lexicon import Lexicons
from hold.protocol.repo.keys import PrivateKey
from hold.records.audit import AuditLog
from hold.records.blob_lifetime.deletion import BlobDeleter
from hold.records.blob_lifetime.finder import BlobFinder
from hold.records.blob_lifetime.storage_marker import StorageMarker
from hold.records.crew.access import Access
from hold.records.crew.captain import install_captain
from hold.records.crew.service import Crew
from hold.records.crew.tiers import Tiers
from hold.records.ledger.service import Ledger
from hold.records.pds.events import EventLog
from hold.records.pds.writer import Repo
from hold.records.relays import Relays
from hold.settings import Settings
from hold.settings.tiers import load_tiers

log = structlog.get_logger()


def hold_did(settings: Settings) -> Did:
    return settings.database.did or did_web_of(settings.server.url)


class Hold:
    """Every service of one hold. Making one starts nothing and writes nothing to the database."""

    def __init__(self, settings: Settings, db: Database, clock: Clock) -> None:
        self.settings = settings
        self.db = db
        self.clock = clock
        self.lexicons = Lexicons.bundled()
        self.scheduler = Scheduler(db, clock)
        self.workers: list[Callable[[], Awaitable[None]]] = []
        """Run in the background by every replica."""
        self.private_data: dict[str, PrivateData] = {}
        self._wire_identity()
        self._wire_repo()
        self._wire_alerts()
        self._wire_quota()
        self._wire_images()
        self._wire_gc()
        self._wire_billing()
        self._wire_pulls()
        self._wire_metering()
        self._wire_sign_in()
        self._wire_audit()  # last, so that it is the last to be erased

    def _wire_identity(self) -> None:
        settings, clock = self.settings, self.clock
        self.did = hold_did(settings)
        self.url = settings.server.url
        self.handle = handle_of(self.url)
        self.key = load_or_create_key(settings.signing_key_path)
        self.document = did_document(self.did, self.url, self.key.public)
        operator = load_or_create_key(settings.operator_key_path).public.did_key
        self.access = Access(settings.registration.owner_did or operator, operator, settings.server.public)
        self.outbound = Outbound(allow_private=settings.identity.allow_private)
        self.resolver = DidResolver(self.outbound, settings.identity.plc_url, clock)
        self.handles = HandleResolver(
            self.outbound, self.resolver, service_url=settings.identity.handle_resolver
        )
        self.verifier = TokenVerifier(self.resolver, clock, audiences=audiences_of(self.did))

    def _wire_repo(self) -> None:
        settings, db, clock = self.settings, self.db, self.clock
        self.repo = Repo(db, self.did, self.key, clock, self.lexicons)
        self.events = EventLog(db, clock, settings.firehose.retention)
        self.relays = Relays(self.outbound, clock, settings.server.relays, self.url)
        self.tiers = Tiers(load_tiers(settings.quota), settings.quota.mode)
        self.crew = Crew(
            db, self.repo, self.access, self.tiers, open_to_all=settings.registration.allow_all_crew
        )
        self.workers += [self.events.run, self.relays.announce]
        self.scheduler.add("firehose-window", min(HOUR, settings.firehose.retention), self.events.prune)

    def _wire_alerts(self) -> None:
        settings, db, clock = self.settings.alerts, self.db, self.clock
        senders: dict[str, Sender] = {
            WEBHOOK: WebhookSender(self.outbound, clock, self.did),
            EMAIL: MailSender(settings.smtp, self.url),
        }
        self.alerts = Alerts(settings, clock)
        self.contacts = Contacts(
            db, clock, can_mail=bool(settings.smtp.host), allow_private=self.outbound.allow_private
        )
        self.outbox = Outbox(db, clock, self.alerts)
        self.private_data.update(alertContacts=self.contacts, alerts=self.outbox)
        self.workers.append(DeliveryWorker(db, clock, senders, operator_destinations(settings)).run)
        self.scheduler.add("alert-contacts", HOUR, self.contacts.prune)
        self.scheduler.add("alert-outbox", HOUR, self.outbox.prune)

    def _wire_sign_in(self) -> None:
        db, clock = self.db, self.clock
        self.known_handles = KnownHandles(db, self.handles)
        self.sessions = Sessions(db, clock, self.url)
        authorities = Authorities(self.outbound, self.resolver, clock)
        self.oauth = OAuth(db, clock, authorities, self.known_handles, self.sessions, client_at(self.url))
        self.private_data.update(consoleSessions=self.sessions, knownHandles=self.known_handles)
        self.scheduler.add("console-sessions", HOUR, self.sessions.prune)
        self.scheduler.add("oauth-attempts", HOUR, self.oauth.prune)

    def _wire_audit(self) -> None:
        self.audit_log = AuditLog(self.db, self.clock, self.settings.audit.retention)
        self.private_data["auditLog"] = self.audit_log
        self.scheduler.add("audit-log", HOUR, self.audit_log.prune)

    def _wire_quota(self) -> None:
        settings, db, clock = self.settings, self.db, self.clock
        self.ledger = Ledger()
        self.limit_reader = limit_reader = LimitReader(clock, self.access, self.tiers, settings.quota)
        self.quota = QuotaEnforcer(db, clock, limit_reader, self.alerts, settings)
        self.quota_status = QuotaStatusReader(db, clock, limit_reader, settings.alerts.thresholds)
        self.usage_tracker = UsageTracker(db, clock, limit_reader, self.alerts, settings)
        self.quota_admin = QuotaAdmin(db, clock, self.access, self.usage_tracker)
        self.overview = Overview(db, clock, self.access, limit_reader)
        self.policy_file = PolicyFile(db, clock, self.tiers, limit_reader, self.usage_tracker, settings.quota)
        self.replicas = Replicas(db, clock, settings, self.access, self.policy_file, self.alerts)
        self.policy_file.listeners.append(self.replicas.describe)
        self.workers.append(self.replicas.run)
        self.ledger.listeners.append(self.usage_tracker.on_ledger_change)
        self.crew.listeners += [self.quota.admit_member, self.usage_tracker.on_member_change]
        self.private_data["quota"] = QuotaData(db, clock)
        self.scheduler.add("quota-clock", MINUTE, self.usage_tracker.tick)
        self.scheduler.add("quota-review", DAY, self.usage_tracker.review_everyone)

    def _wire_images(self) -> None:
        settings, db, clock = self.settings, self.db, self.clock
        self.signer = make_signer(settings, self.key, clock)
        self.store = make_store(settings, self.signer, clock)
        self.marker = StorageMarker(db, self.store)
        self.finder = BlobFinder(db, self.store, clock)
        self.uploads = Uploads(db, self.store, self.marker, self.quota, clock, settings.uploads)
        self.partners = Partners(db, clock)
        self.recorder = ManifestRecorder(
            self.repo, self.ledger, self.finder, self.quota, self.partners, settings.quota.free_metadata
        )
        self.remover = ManifestRemover(db, self.repo, self.ledger)
        self.stats = RepositoryStats(db, self.repo, clock)
        self.accounts = Accounts(
            db, clock, self.crew, self.remover, self.stats, self.uploads, self.private_data
        )
        self.record_deletion = RecordDeletion(self.repo, self.crew, self.remover)
        self.scheduler.add("uploads", MINUTE, self.uploads.sweep)
        self.scheduler.add("pull-counts", settings.stats.flush_interval, self.stats.publish_pulls)

    def _wire_gc(self) -> None:
        settings, db, clock = self.settings, self.db, self.clock
        reconciler = Reconciler(
            db,
            clock,
            self.access,
            self.resolver,
            self.outbound,
            self.lexicons,
            self.recorder,
            self.remover,
            HoldNames([self.did, self.url, *settings.server.previous_ids]),
            settings.gc.reconcile_concurrency,
        )
        self.deleter = BlobDeleter(db, self.store, clock)
        self.collector = GarbageCollector(
            db,
            clock,
            settings.gc,
            marker=self.marker,
            reconciler=reconciler,
            survey=StorageSurvey(db, self.store, self.finder),
            deleter=self.deleter,
            uploads=self.uploads,
        )
        self.gc = ManualGcActions(
            db, clock, self.marker, reconciler, self.deleter, self.uploads, settings.gc.grace
        )
        self.explainer = BlobExplainer(db, clock, self.finder, self.marker, settings.gc.grace)
        self.private_data["gc"] = GcData(db)
        self.collector.listeners.append(self.alerts.gc_ended)
        if settings.gc.enabled:
            self.scheduler.add("gc", settings.gc.interval, self.collector.run)

    def _wire_pulls(self) -> None:
        settings, db, clock = self.settings.pulls, self.db, self.clock
        self.addresses = ClientAddresses(
            self.settings.server.trusted_proxies, settings.ipv4_prefix, settings.ipv6_prefix
        )
        self.request_rates = RequestRates(self.settings.rate_limit, clock)
        self.passes = Passes(db, clock, self.key)
        stored, url = SqlCounters(db, clock), settings.redis_url
        self.pulls = PullLimiter(
            db,
            clock,
            settings,
            limit_reader=self.limit_reader,
            passes=self.passes,
            counters=_make_redis_counters(url.get_secret_value(), self.key, clock) if url else stored,
            outages=CounterOutageReporter(db, clock, self.alerts),
            salt=derive_secret(self.key, "pull counters"),
        )
        self.private_data["pulls"] = self.pulls
        self.scheduler.add("pull-counters", HOUR, stored.prune)
        self.scheduler.add("pull-passes", DAY, self.passes.prune)

    def _wire_metering(self) -> None:
        db, clock = self.db, self.clock
        self.meter = StorageMeter(clock)
        self.downloads = DownloadMeter(db, clock, self.limit_reader, self.quota)
        self.reports = MeteringReports(db, clock)
        self.ledger.listeners.append(self.meter.on_ledger_change)
        self.collector.listeners.append(self.meter.gc_ended)
        self.quota_status.meters[DOWNLOADS] = self.downloads.this_month
        self.private_data["metering"] = metered = MeteringData(db, clock, self.meter)
        self.scheduler.add("monthly-downloads", DAY, metered.prune)

    def _wire_billing(self) -> None:
        settings, db, clock = self.settings.billing, self.db, self.clock
        self.billing: Billing | None = None
        if settings.enabled:
            require_known_tiers(settings, self.tiers.table)
            benefits = Benefits(
                db, clock, settings.packages, self.limit_reader, self.usage_tracker, self.alerts
            )
            self.billing = Billing(settings, benefits, self.access, self.did, self.url, self.settings.pulls)
            self.limit_reader.grant_sources.append(benefits)
            self.workers += [
                benefits.warn_of_unknown_packages,
                IntegrityChecks(db, clock, self.store, self.alerts).run,
            ]
            self.scheduler.add("billing-lapses", MINUTE, benefits.announce_lapses)
        self.payments = payments = self.billing.payments_if_any if self.billing else None
        if payments:
            self.workers.append(payments.inbox.run)
            self.scheduler.add("billing-sync", settings.sync_interval, payments.inbox.sync_on_schedule)
        self.private_data["billing"] = data = BillingData(db, clock, payments.checkout if payments else None)
        self.accounts.before_deletion.append(data.stop_charging)

    async def prepare(self) -> None:
        """Bring the stored state in line with the settings, and tidy up after a crash."""
        async with self.repo.start(self.handle) as change:
            await self.replicas.join(change.tx)
            await install_captain(change, self.access.captain, self.settings)
        await self.scheduler.register()
        await self.policy_file.note_start()
        if await self.replicas.audit_policy():
            self.workers.append(self.usage_tracker.review_everyone)
        await self.collector.close_abandoned_reports()
        if isinstance(self.store, DiskStore):
            if not self.db.shared:
                await self.deleter.lapse_own_deletes()
            await self._check_marker()
        else:
            self.workers.append(self._check_marker)  # an S3 outage must not hold up the start

    async def after_rebuild(self, tx: Tx) -> None:
        """Bring what follows the ledger in line with totals that were made afresh."""
        await self.usage_tracker.after_rebuild(tx)
        await self.meter.follow_ledger(tx)

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        """Run the workers and the scheduled jobs."""
        work = [worker() for worker in self.workers] + list(
            map(self.scheduler.keep_running, self.scheduler.jobs.values())
        )
        tasks = [asyncio.create_task(_logging_faults(job)) for job in work]
        await asyncio.sleep(0)
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _check_marker(self) -> None:
        try:
            if not await self.marker.is_ours():
                log.warning(f"GC will delete nothing: {NOT_ADOPTED}")
        except Unavailable as error:
            log.warning("storage cannot be reached", cause=error.message)


def _make_redis_counters(url: str, key: PrivateKey, clock: Clock) -> Counters:
    try:
        from hold.policy.pulls.redis_counters import RedisCounters
    except ImportError:
        raise SetupError("pulls.redis_url needs hold's `redis` extra") from None
    return RedisCounters(url, derive_secret(key, "Redis keys")[:6].hex(), clock)


async def _logging_faults(work: Awaitable[None]) -> None:
    try:
        await work
    except Exception:
        log.exception("a background worker stopped")


@asynccontextmanager
async def wire_hold(settings: Settings, db: Database, clock: Clock) -> AsyncIterator[Hold]:
    """The services over an open database, with their connections closed at the end."""
    hold = Hold(settings, db, clock)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(hold.outbound.close)
        stack.push_async_callback(hold.pulls.counters.close)
        if hold.payments:
            stack.push_async_callback(hold.payments.stripe.close)
        await hold.store.open()
        stack.push_async_callback(hold.store.close)
        yield hold


@asynccontextmanager
async def open_hold(settings: Settings, clock: Clock) -> AsyncIterator[Hold]:
    async with open_database(settings) as db, wire_hold(settings, db, clock) as hold, hold.replicas.present():
        await hold.prepare()
        yield hold
