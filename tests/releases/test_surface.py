"""A program written against a release finds all that it used, and is asked for nothing more."""

from tests.releases.kept import for_each_release
from tests.releases.surface import broken_promises, whole_surface
from tests.support.engines import on_sqlite


@on_sqlite
@for_each_release
async def test_nothing_that_a_release_offered_is_gone(release, start_hold):
    assert release.surface
    broken = broken_promises(release.surface, await whole_surface(start_hold))
    assert not broken, "\n".join(broken)
