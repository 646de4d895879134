"""An alert as the subject and the text of a mail.

Paragraphs are not wrapped, because wrapping would let a user choose what a line starts with.
"""

from collections.abc import Mapping

import orjson
import structlog

from hold.base.text import printable
from hold.policy.alerts.letters import account, images, operations, quota
from hold.policy.alerts.letters.letter import Facts, Letter, Step, Writer, step
from hold.policy.alerts.model import Message

log = structlog.get_logger()

WRITERS: Mapping[str, Writer] = {**account.WRITERS, **images.WRITERS, **operations.WRITERS, **quota.WRITERS}


def render(message: Message, hold_url: str) -> tuple[str, str]:
    alert = message.alert
    letter = _letter(alert.kind, Facts(alert.summary, alert.data, message.for_operator, hold_url))
    happened = step(letter.happened) if isinstance(letter.happened, str) else letter.happened
    parts = {"What happened": [happened], "What follows": [step(letter.follows)], "What to do": letter.steps}
    blocks = [f"{title}\n" + "\n\n".join(map(_paragraph, steps)) for title, steps in parts.items()]
    has_commands = any(line.startswith("hold ") for each in letter.steps for line in each.lines)
    if has_commands and not message.for_operator:
        blocks.append(f"To run the commands, set HOLD_URL to {hold_url} and give your key or token.")
    blocks.append(f"Sent by the hold at {hold_url} ({printable(alert.kind)}, {message.id})")
    return printable(letter.subject), "\n\n".join(blocks)


def _paragraph(each: Step) -> str:
    return "\n".join([printable(each.sentence), *(f"    {printable(line)}" for line in each.lines)])


def _letter(kind: str, facts: Facts) -> Letter:
    """Another release may have queued the alert, so its kind or its data may be unknown here."""
    try:
        return WRITERS[kind](facts)
    except (LookupError, TypeError, ValueError) as error:
        log.warning("an alert is mailed without advice", kind=kind, cause=repr(error))
        return _without_advice(facts)


def _without_advice(facts: Facts) -> Letter:
    details = [
        f"{name}: {value if isinstance(value, str) else orjson.dumps(value).decode()}"
        for name, value in facts.data.items()
        if value is not None
    ]
    return Letter(
        facts.summary,
        step(f"The hold reports: {facts.summary}", *details),
        "This release of the hold has no more to say about this alert.",
        [
            step("Check the state of the hold:", facts.link("/admin"), "hold doctor")
            if facts.for_operator
            else step(
                "Check your account, and ask the hold's operator if anything is unclear:",
                facts.link("/account"),
            )
        ],
    )
