"""The one way that layer and manifest records change."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from hold.base.clock import format_instant
from hold.base.digest import Digest
from hold.records.blob_lifetime import transitions
from hold.records.ledger.index import write_index
from hold.records.ledger.model import LAYERS, MANIFESTS, Manifest
from hold.records.ledger.totals import Plan, write_totals
from hold.records.pds.writer import Change

DEFAULT_MEDIA_TYPE = "application/octet-stream"

PlanListener = Callable[[Change, Plan], Awaitable[None]]
"""Called for each change inside its transaction, after the indexes have been updated."""


class Ledger:
    def __init__(self, listeners: Sequence[PlanListener]) -> None:
        self._listeners = listeners

    async def apply(
        self, change: Change, plan: Plan, media_types: Mapping[Digest, str] | None = None
    ) -> None:
        """`media_types` describes the new layers, by digest."""
        _write_layer_records(change, plan.before, plan.after, media_types or {})
        _write_manifest_records(change, plan.before, plan.after)
        await write_index(change.tx, plan.before, plan.after, plan.ids)
        await write_totals(change.tx, plan)
        await _tell_blob_lifetime(change, plan)
        for listener in self._listeners:
            await listener(change, plan)


def _write_layer_records(
    change: Change, before: Manifest, after: Manifest, media_types: Mapping[Digest, str]
) -> None:
    old, new = set(before.layers), set(after.layers)
    for layer in sorted(old - new):
        change.delete(LAYERS, layer.rkey)
    shared = {"manifest": after.uri, "userDid": after.user, "createdAt": change.timestamp}
    for layer in sorted(new - old):
        media_type = media_types.get(layer.digest) or DEFAULT_MEDIA_TYPE
        change.put(
            LAYERS,
            layer.rkey,
            {"digest": layer.digest, "size": layer.size, "mediaType": media_type, **shared},
        )


def _manifest_records(manifest: Manifest) -> dict[str, dict[str, Any]]:
    uncharged = [{"digest": digest, "size": size} for digest, size in sorted(manifest.uncharged.items())]
    absent = [
        {"digest": blob, "mediaType": kind, "foreign": foreign} for blob, kind, foreign in manifest.absent
    ]
    return {
        placement.rkey: {
            "manifest": manifest.uri,
            "userDid": manifest.user,
            "repository": repository,
            "config": manifest.config,
            "subject": manifest.subject,
            "children": list(manifest.children) or None,
            "uncharged": uncharged or None,
            "absentLayers": absent or None,
            "direct": placement.direct or None,
            "tags": list(placement.tags) or None,
            "createdAt": format_instant(placement.created_at),
        }
        for repository, placement in manifest.placements.items()
        if placement.rkey
    }


def _write_manifest_records(change: Change, before: Manifest, after: Manifest) -> None:
    old, new = _manifest_records(before), _manifest_records(after)
    for rkey in old.keys() - new.keys():
        change.delete(MANIFESTS, rkey)
    for rkey, record in new.items():
        if record != old.get(rkey):
            change.put(MANIFESTS, rkey, record)


async def _tell_blob_lifetime(change: Change, plan: Plan) -> None:
    tx, user, before, after = change.tx, plan.user, plan.before, plan.after
    if added := after.referenced.keys() - before.referenced.keys():
        await transitions.record_references(tx, user, [plan.ids[digest] for digest in added])
    dropped = {digest: size for digest, size in before.referenced.items() if digest not in after.referenced}
    if dropped:
        await transitions.record_dereferences(tx, user, before.digest, dropped, change.now)
