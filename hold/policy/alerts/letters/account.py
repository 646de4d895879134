"""Letters about an address for alerts, and about what a user has bought."""

from hold.base.text import counted
from hold.policy.alerts.letters.letter import Facts, Letter, Writer, step
from hold.policy.alerts.model import CONFIRMATION

_PROBLEMS_SHOWN = 10


def _confirmation(facts: Facts) -> Letter:
    return Letter(
        "Confirm this address for alerts",
        f"The user {facts['userDid']} asked this hold to send their alerts to this address.",
        f"No alert is sent here until the address is confirmed. That can be done until {facts.time('expiresAt')}.",
        [
            step(
                f"If that was you, confirm it with this code: {facts['code']}",
                facts.link("/account/alerts"),
                facts["command"],
            ),
            step("If it was not you, do nothing."),
        ],
    )


def _test(facts: Facts) -> Letter:
    who = f"The admin {facts['requestedBy']}" if facts.for_operator else "You"
    page = facts.link("/admin/notifications" if facts.for_operator else "/account/alerts")
    return Letter(
        "This is a test alert.",
        f"{who} asked the hold for a test alert.",
        "It arrived, so real alerts will reach this address too.",
        [step("There is nothing to do. The alerts that were sent are listed at:", page)],
    )


def _benefit_ended(facts: Facts) -> Letter:
    if "package" in facts.data:
        what = f"package {facts['package']}"
    else:
        what = (
            f"{'storage boost' if facts['origin'] == 'credits' else 'extra storage'} of {facts.size('bytes')}"
        )
    return Letter(
        f"Your {what} has ended",
        f"Your {what} has ended.",
        "Your limits are back to what they are without it. Nothing was deleted, and you can still pull and delete "
        "images. If you are now over a hard limit, pushes that add to it are refused.",
        [
            step("Check that your usage fits your limits:", facts.link("/account"), "hold quota"),
            step("If you need more room, see what is on offer:", facts.link("/account/billing")),
        ],
    )


def _checked(facts: Facts) -> Letter:
    images = f"the images of {facts['userDid']}" if facts.for_operator else "your images"
    read = f"An integrity check of {images} read {counted(facts['blobs'], 'blob')} ({facts.size('bytes')})"
    if not facts["damaged"]:
        return Letter(
            "An integrity check found no damage",
            f"{read}, and found no damage.",
            "Every blob is stored as it was pushed.",
            [step("There is nothing to do. Your purchases are listed at:", facts.link("/account/billing"))],
        )
    shown = [f"{each['digest']} is {each['problem']}" for each in facts["problems"][:_PROBLEMS_SHOWN]]
    ending = ". Among them:" if len(shown) < facts["damaged"] else ":"
    if facts.for_operator:
        steps = [
            step("The storage may have damaged other blobs too. Verify them all:", "hold check --deep"),
            step("Have the user push the images again, or bring the blobs back from a copy of the storage."),
        ]
    else:
        steps = [
            step(
                "Push the images that have those blobs again. The check's report is at:",
                facts.link("/account/billing"),
                "hold credits purchases",
            )
        ]
    return Letter(
        f"An integrity check found {counted(facts['damaged'], 'damaged blob')}",
        step(f"{read}, and found {facts['damaged']:,} missing or corrupt{ending}", *shown),
        "An image that needs a damaged blob cannot be pulled until a push replaces that blob.",
        steps,
    )


def _check_refunded(facts: Facts) -> Letter:
    return Letter(
        "Your integrity check was refunded",
        facts.summary,
        "You have your credits back. The check did not finish, so it says nothing about your images.",
        [step("If you still want the check, buy it again:", facts.link("/account/billing"))],
    )


WRITERS: dict[str, Writer] = {
    CONFIRMATION: _confirmation,
    "test": _test,
    "billing.ended": _benefit_ended,
    "billing.checked": _checked,
    "billing.check_refunded": _check_refunded,
}
