"""Asks the hold about everything that it stores, and records what the release answers."""

from base64 import b64encode

from hold.clock import format_instant

_PERIOD = {"start": "2026-10-01", "end": "2026-11-30"}
_OF_THE_HOLD = (
    "listCrew",
    "listTiers",
    "listPools",
    "listOverrides",
    "listPartners",
    "listPullPasses",
    "listGcRuns",
    "listAlerts",
    "getBillingCatalog",
    "getOverview",
    "listUnreconciled",
)
_OF_A_USER = (
    "getQuota",
    "getQuotaBreakdown",
    "getUserLayers",
    "explainQuota",
    "listManifests",
    "getBillingAccount",
    "listCreditEntries",
    "listPurchases",
    "listInvoices",
    "getPullStatus",
)
# A backup leaves out the pull counters, and a restore doubts every user and restarts every blob's grace.
_RESET_BY_RESTORE = ("getPullStatus", "listUnreconciled", "explainBlob")
# Sentences that are put together for each answer, and are not stored.
_WORDING = ("message", "why")


def _questions(story):
    """Each is (who asks, the method, its parameters)."""
    for method in _OF_THE_HOLD:
        yield "operator", method, {}
    # Opening or restoring the hold may add entries, at the recorded instant.
    yield "operator", "listAuditLog", {"until": format_instant(story.hold.clock.now() - 1), "limit": 1000}
    yield "operator", "getUsageReport", _PERIOD
    yield "operator", "getAttributionReport", {"partner": "acme", **_PERIOD}
    yield "operator", "getPool", {"name": "team"}
    yield "operator", "getUsageHistory", {"pool": "team", "days": 4}
    yield "operator", "getUsageHistory", {"hold": True, "days": 4}
    yield "operator", "explainQuota", {"userDid": story.alice.did, "repository": "app"}
    for collection in ("captain", "crew", "layer", "manifest", "stats"):
        fields = {"repo": story.hold.did, "collection": f"io.atcr.hold.{collection}", "limit": 100}
        yield "operator", "com.atproto.repo.listRecords", fields
    for name in ("alice", "bob", "carol", "dave"):
        user = {"userDid": story.users[name].did}
        for method in _OF_A_USER:
            yield name, method, user
        yield name, "getUsageHistory", user | {"days": 4}
        yield name, "getAlertContacts", {}
        yield "operator", "getUsageReport", user | _PERIOD
    for image in story.images:
        user = story.users[image["user"]]
        if image["repository"]:
            place = {"userDid": user.did, "repository": image["repository"]}
            yield image["user"], "listManifests", place
            yield image["user"], "getManifest", place | {"reference": image.get("tag", image["digest"])}
        yield image["user"], "getLayersForManifest", {"manifest": user.uri(image["digest"])}
    for digests in story.unreferenced.values():
        yield "operator", "explainBlob", {"digest": digests[0]}


def _lasting_part(method, params, answer):
    """Leaves out what a later release is free to change."""
    assert "cursor" not in answer, f"{method} has more than one page"
    if params.get("collection") == "io.atcr.hold.captain":
        del answer["records"][0]["cid"]  # the record is written from the settings, and may gain a field
    return _without_wording(answer)


def _without_wording(value):
    if isinstance(value, dict):
        return {name: _without_wording(inner) for name, inner in value.items() if name not in _WORDING}
    return list(map(_without_wording, value)) if isinstance(value, list) else value


async def record_answers(story):
    callers, answers = story.users | {"operator": story.operator}, []
    for name, method, params in _questions(story):
        answers.append(
            {
                "caller": name,
                "method": method,
                "params": params,
                "survivesRestore": method not in _RESET_BY_RESTORE,
                "answer": _lasting_part(method, params, await callers[name].send(method, params)),
            }
        )
    return {"answers": answers, "frames": [b64encode(frame).decode() for frame in await story.hold.frames()]}
