"""What programs can rely on, as lines of text. The same code lists a release's surface and today's.

A line names one thing that must not go away. The exception is `<thing> requires <input>`, which may go away,
but must not appear for a thing that a release had.
"""

from tests.releases.surface.client import client_lines
from tests.releases.surface.commands import command_lines
from tests.releases.surface.lexicons import lexicon_lines
from tests.releases.surface.served import served_lines
from tests.releases.surface.settings import setting_lines

_REQUIRES = " requires "


async def whole_surface(start_hold):
    declared = {*client_lines(), *command_lines(), *lexicon_lines(), *setting_lines()}
    return declared | await served_lines(start_hold)


def broken_promises(released, today):
    gone = [line for line in released - today if _REQUIRES not in line]
    demanded = [line for line in today - released if line.partition(_REQUIRES)[0] in released]
    return [f"gone: {line}" for line in sorted(gone)] + [f"new demand: {line}" for line in sorted(demanded)]
