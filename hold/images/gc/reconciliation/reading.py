"""The state of one reading of one user's PDS, which the steps of that reading share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Instant, Size
from hold.images.gc.report import Report
from hold.images.pds.ignored import Ignored
from hold.records.blob_lifetime.keep_rule import ReconciliationPreview


@dataclass
class Reading:
    user: Did
    report: Report
    preview: ReconciliationPreview
    renewal_cutoff: Instant
    """A manifest pushed after this is too new for the absence of its record to mean anything."""
    awaited: bool
    """The PDS has not been read since a restore, an import or an adoption."""
    refused: set[Digest] | None
    """Not None when users ask for themselves. It collects the manifests that their limits refuse, and their blobs."""

    ignored: Mapping[Digest, Ignored] = field(default_factory=dict)
    """As it was before the PDS was read."""
    returned_with_an_index: set[Digest] = field(default_factory=set)
    left_waiting: bool = False
    """Something must be looked at again, even if the repo does not change."""
    suspects: int = 0
    over_limit: list[str] = field(default_factory=list)
    """Why each manifest that has now gone to the trash did not fit."""
    added_to_trash: Size = NO_BYTES
    would_gain: dict[Digest, Size] = field(default_factory=dict)
    """In a dry run, the layers of the manifests that would have been recorded so far."""

    @property
    def dry_run(self) -> bool:
        return self.report.dry_run
