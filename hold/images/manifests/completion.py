"""Referencing blobs that come after their manifest. An upload does it at once, and a GC run for any that are left."""

from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest
from hold.images.manifests.writer import ManifestWriter
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.records.ledger.gaps import manifests_waiting_for, manifests_with_fillable_gaps
from hold.records.ledger.index import load_manifest
from hold.records.pds.writer import Repo

_MANIFESTS_PER_UPLOAD = 100


class _DryRun(Exception):
    """Raised to undo the transaction."""


@dataclass(frozen=True)
class Completion:
    referenced: set[Digest]
    refusals: list[str]


@dataclass(frozen=True)
class ManifestCompleter:
    db: Database
    repo: Repo
    writer: ManifestWriter
    quota: QuotaEnforcer

    async def blob_uploaded(self, digest: Digest) -> None:
        waiting = await manifests_waiting_for(self.db, digest, _MANIFESTS_PER_UPLOAD)
        await self._complete(waiting, as_a_push=True, dry_run=False)

    async def complete_all(self, *, dry_run: bool) -> Completion:
        """The limits apply as they do to reconciliation. A blob that they refuse is not kept for that manifest."""
        return await self._complete(
            await manifests_with_fillable_gaps(self.db), as_a_push=False, dry_run=dry_run
        )

    async def _complete(
        self, manifests: list[tuple[Did, Digest]], *, as_a_push: bool, dry_run: bool
    ) -> Completion:
        done = Completion(set(), [])
        for user, digest in manifests:
            try:
                async with self.repo.write_shared() as change:
                    manifest = await load_manifest(change.tx, user, digest)
                    if not manifest.placements:
                        continue
                    draft = await self.writer.draft_completion(change, manifest)
                    # A foreign layer can be had elsewhere, so another user's upload of it takes nobody over a limit.
                    can_do_without = draft.plan.gained.keys() <= {
                        each.digest for each in manifest.absent if each.foreign
                    }
                    await self.quota.require_fit(change.tx, draft.plan, as_a_push=as_a_push or can_do_without)
                    done.referenced.update(draft.plan.after.referenced)
                    if dry_run:
                        raise _DryRun
                    await self.writer.complete(change, draft)
            except _DryRun:
                continue
            except (QuotaExceeded, BadRequest) as refusal:
                done.refusals.append(
                    f"{user} cannot keep a blob that their manifest {digest} names: {refusal.message}"
                )
        return done
