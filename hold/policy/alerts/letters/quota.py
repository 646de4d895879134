"""Letters about limits: thresholds, grace and refusals."""

from typing import NamedTuple

from hold.base.units import format_size
from hold.policy.alerts.letters.letter import Facts, Letter, Step, Writer, step


class _Resource(NamedTuple):
    name: str
    refused: str
    """What a hard limit on it refuses."""
    is_counted: bool = False


_RESOURCES = {
    "storage": _Resource("storage", "pushes that add layers"),
    "repository_storage": _Resource("storage", "pushes that add layers to that repository"),
    "blob_size": _Resource("the size of one layer", "layers larger than that"),
    "repositories": _Resource("repositories", "pushes to a new repository", is_counted=True),
    "manifests": _Resource("manifests", "pushes of a new manifest", is_counted=True),
    "downloads": _Resource("downloads this month", "downloads"),
    "crew": _Resource("crew", "new members", is_counted=True),
    "physical_storage": _Resource("physical storage", "everyone's uploads of new blobs"),
}
_OF_THE_HOLD = ("crew", "physical_storage")


class _Limit:
    """The limit that an alert is about, in words for the letter's reader."""

    def __init__(self, facts: Facts) -> None:
        self.key: str = facts["resource"]
        self.resource = _RESOURCES[self.key]
        self.pool: str | None = facts.data.get("pool")
        self.used, self.limit = self.amount(facts["used"]), self.amount(facts["limit"])
        if self.pool is not None:
            self.owner, self.has, self.its = f"The pool “{self.pool}”", "has", "its"
        elif self.key in _OF_THE_HOLD:
            self.owner, self.has, self.its = "The hold", "has", "its"
        elif facts.for_operator:
            self.owner, self.has, self.its = f"The user {facts['userDid']}", "has", "their"
        else:
            self.owner, self.has, self.its = "You", "have", "your"
        repository = facts.data.get("repository")
        where = f" in the repository “{repository}”" if repository else ""
        self.name = f"limit on {self.resource.name}{where}"
        self.shared = " All its members share that limit." if self.pool is not None else ""
        self.reassurance = (
            "The count starts again with the next month, in UTC."
            if self.key == "downloads"
            else "Nothing is deleted, and pulling and deleting images still work."
        )

    def amount(self, value: int) -> str:
        return f"{value:,}" if self.resource.is_counted else format_size(value)

    @property
    def whose(self) -> str:
        """As in "your limit on storage", for the middle of a sentence."""
        if self.owner == "You":
            return f"your {self.name}"
        if self.key in _OF_THE_HOLD:
            return f"the hold's {self.name}"
        return f"the {self.name} for t{self.owner[1:]}"


def _threshold(facts: Facts) -> Letter:
    limit = _Limit(facts)
    news = f"{limit.owner} {limit.has} reached {facts['threshold']}% of {limit.its} {limit.name}"
    unless = "is soft or allows some grace" if limit.key == "storage" else "is soft"
    return Letter(
        news,
        f"{news}: {limit.used} of {limit.limit}.{limit.shared}",
        f"Past the limit, {limit.resource.refused} are refused, unless the limit {unless}. {limit.reassurance}",
        _cures(facts, limit),
    )


def _grace_started(facts: Facts) -> Letter:
    limit = _Limit(facts)
    news = f"{limit.owner} {limit.has} passed {limit.its} {limit.name}"
    end = f", until {facts.time('graceEndsAt')}" if "graceEndsAt" in facts.data else ""
    return Letter(
        news,
        f"{news}: {limit.used} of {limit.limit}.{limit.shared}",
        f"The hold allows some grace, so pushes go on a little way past the limit{end}. After that, a hard limit "
        f"refuses {limit.resource.refused}. {limit.reassurance}",
        _cures(facts, limit),
    )


def _grace_ended(facts: Facts) -> Letter:
    limit = _Limit(facts)
    news = f"Grace has ended on {limit.whose}"
    return Letter(
        news,
        f"{news}, and usage is still over it: {limit.used} of {limit.limit}.{limit.shared}",
        f"Unless the limit is soft, {limit.resource.refused} are refused until they fit within it. {limit.reassurance}",
        _cures(facts, limit),
    )


def _refused(facts: Facts) -> Letter:
    limit = _Limit(facts)
    request, cures = _request(facts, limit), _cures(facts, limit)
    happened = f"{request} was refused, because it does not fit {limit.whose}. {_figures(facts, limit)}"
    user = f" --user {facts['userDid']}" if facts.for_operator else ""
    if facts.data.get("pending"):
        happened += f" Another {facts.size('pending')} is uploaded and not yet in any image, and counts too."
        cures.insert(
            0, step("If no push is under way, give up the unfinished uploads:", f"hold quota release{user}")
        )
    # Only the refusal's message tells this bound from the limit itself.
    if facts.summary.endswith("(see `hold trash empty`)"):
        happened = (
            f"{request} was refused, because too much that was deleted or never used is still stored. "
            f"The hold allows that only in proportion to {limit.whose}, which is {limit.limit}."
        )
        cures = [
            step(
                "Wait for garbage collection, or empty the trash, which cannot be undone:",
                f"hold trash empty{user}",
            )
        ]
    return Letter(
        f"{request} was refused by {limit.whose}",
        happened,
        f"The same request is refused until it fits, and not every refusal is mailed. {limit.reassurance}",
        cures,
    )


def _exceeded(facts: Facts) -> Letter:
    limit = _Limit(facts)
    news = f"{_request(facts, limit)} went past {limit.whose}"
    return Letter(
        news,
        f"{news}. {_figures(facts, limit)}",
        "The limit is soft, so the request was accepted. Nothing is refused or deleted because of it.",
        _cures(facts, limit),
    )


def _request(facts: Facts, limit: _Limit) -> str:
    if limit.key == "crew":
        return f"The membership of {facts['userDid']}" if facts.for_operator else "Your membership"
    noun = "download" if limit.key == "downloads" else "push"
    if not facts.for_operator:
        return f"Your {noun}"
    # Where the limit is the user's own, the sentence goes on to name them.
    return f"A {noun}" if limit.its == "their" else f"A {noun} by {facts['userDid']}"


def _figures(facts: Facts, limit: _Limit) -> str:
    impact = limit.amount(facts["impact"])
    if limit.key == "blob_size":
        return f"One layer has at least {impact}, and the limit is {limit.limit}."
    return f"It needed {impact} more, with {limit.used} of {limit.limit} already used.{limit.shared}"


def _cures(facts: Facts, limit: _Limit) -> list[Step]:
    return _operators_cures(facts, limit) if facts.for_operator else _users_cures(facts, limit)


def _users_cures(facts: Facts, limit: _Limit) -> list[Step]:
    if limit.key in _OF_THE_HOLD:
        return [step("Only the hold's operator can make room. Ask them, and then try again.")]
    whose = "the pool's limit" if limit.pool is not None else "your limit"
    ask = step(
        f"If you need more, ask an admin to raise {whose}. Your limits are at:", facts.link("/account")
    )
    if limit.key == "downloads":
        return [
            step("Keep the images that you pull often in a cache, so that they are downloaded once."),
            ask,
        ]
    if limit.key == "blob_size":
        return [step("Split the layer into smaller ones, and push again."), ask]
    look = step(
        "See what you store, and delete what you no longer need:",
        facts.link("/account/repositories"),
        "hold ls",
    )
    if limit.key == "repositories":
        return [look, ask]
    return [
        look,
        step(
            "An image whose tag has moved on still counts. This lists those, and removes nothing:",
            "hold rm --untagged --dry-run",
        ),
        step(
            "To have old images removed automatically, set a retention policy:",
            facts.link("/account/retention"),
        ),
        ask,
    ]


def _operators_cures(facts: Facts, limit: _Limit) -> list[Step]:
    if limit.key == "crew":
        return [step("Raise quota.limits.crew, or remove members who have left:", facts.link("/admin/crew"))]
    if limit.key == "physical_storage":
        return [
            step("See what takes the room:", facts.link("/admin"), "hold overview"),
            step("Delete the blobs that nothing needs:", "hold gc"),
            step("If the storage has more room than the limit, raise quota.limits.physical_storage."),
        ]
    if limit.pool is not None:
        page = facts.link("/admin/pools/pool", name=limit.pool)
        return [
            step(
                "If the pool should have more, raise its limit. Its page also shows each member's share:",
                page,
            )
        ]
    user = facts["userDid"]
    return [
        step(
            "If the limit is as you want it, do nothing. Otherwise change the user's tier, or set an override:",
            facts.link("/admin/crew/member", did=user),
        ),
        step("To see how the limit is worked out:", f"hold quota --explain --user {user}"),
    ]


WRITERS: dict[str, Writer] = {
    "quota.threshold": _threshold,
    "quota.grace_started": _grace_started,
    "quota.grace_ended": _grace_ended,
    "quota.refused": _refused,
    "quota.exceeded": _exceeded,
}
