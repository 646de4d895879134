"""Letters about an address for alerts, and about what a user has bought."""

from hold.base.text import counted
from hold.policy.alerts.letters.letter import Facts, Letter, Writer, step, stopped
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


def _benefit(facts: Facts) -> str:
    if "package" in facts.data:
        return f"package {facts['package']}"
    return f"{'storage boost' if facts['origin'] == 'credits' else 'extra storage'} of {facts.size('bytes')}"


def _benefit_ended(facts: Facts) -> Letter:
    what = _benefit(facts)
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


def _renewal_stopped(facts: Facts) -> Letter:
    what = f"The {_benefit(facts)} of {facts['userDid']}" if facts.for_operator else f"Your {_benefit(facts)}"
    follows = "No further period will be charged."
    if "expiresAt" in facts.data:
        follows += f" What was paid for holds until {facts.time('expiresAt')}, and is not refunded."
    if facts.for_operator:
        advice = step(
            "There is nothing to do. To refund unused time, find the payment and refund it in Stripe's dashboard:",
            f"hold billing invoices --user {facts['userDid']}",
        )
    else:
        advice = step("Once that cause is gone, you can subscribe again:", facts.link("/account/billing"))
    happened = f"{what} will not renew, because {facts['reason']}."
    return Letter(f"{what} will not renew", happened, follows, [advice])


def _stop_planned(facts: Facts) -> Letter:
    user = facts["userDid"]
    if facts["cause"] in ("no_gain", "package_withdrawn"):
        happened = f"A subscription of {user} is about to renew, but {facts['reason']}."
        follows = (
            f"The hold will stop its renewal after {facts.time('stopsAt')}. Only the user can resume it."
        )
        advice = step(
            "If that is a mistake, mend the setting, quota file or override before then. To see the limits:",
            f"hold quota --user {user}",
        )
    else:
        happened = (
            f"The user {user} pays this hold, but a new or restored database says that {facts['reason']}."
        )
        follows = f"After {facts.time('stopsAt')}, the hold stops their renewals and refunds what they pay meanwhile."
        advice = step(
            "Check that the hold has the right database. To serve them, add them again or let them push:",
            f"hold crew add {user}",
        )
    return Letter(f"A payment of {user} will be stopped", happened, follows, [advice])


def _payment_returned(facts: Facts) -> Letter:
    what = f"payment of {facts['price']}"
    what = f"A {what} by {facts['userDid']}" if facts.for_operator else f"Your {what}"
    command = "hold billing invoices" + (f" --user {facts['userDid']}" if facts.for_operator else "")
    return Letter(
        f"{what} was refunded",
        f"{what} was refunded, because {facts['reason']}.",
        "It buys nothing. The money goes back the way it came, which can take ten working days.",
        [step("There is nothing to do. The payments are listed by:", command)],
    )


def _refund_refused(facts: Facts) -> Letter:
    return Letter(
        "A payment needs a refund by hand",
        f"The user {facts['userDid']} paid {facts['price']}, although {facts['reason']}. Stripe refused the refund.",
        "The hold will not try again. The Stripe key may lack the right to refund.",
        [step("Refund this payment in Stripe's dashboard:", facts["payment"])],
    )


def _not_stopped(facts: Facts) -> Letter:
    return Letter(
        "A subscription could not be stopped",
        stopped(facts.summary),
        "Stripe may go on charging for something that does not help its buyer.",
        [
            step("Cancel this subscription in Stripe's dashboard:", facts["subscription"]),
            step(
                "If it is in an account that the hold's key is not for, then tell the hold:",
                f"hold billing sync --user {facts['userDid']} --write-off",
            ),
        ],
    )


def _unattended(facts: Facts) -> Letter:
    return Letter(
        "Subscriptions still renew, and the hold has no Stripe key",
        f"The hold knows of {counted(facts['subscriptions'], 'renewing subscription')}, and has no Stripe key.",
        "Stripe goes on charging for them, but the hold does not hear of the payments and gives nothing for them.",
        [
            step(
                "Set billing.stripe_secret_key again. To stop selling, cancel the subscriptions in Stripe's "
                "dashboard, and run this before you remove the key:",
                "hold billing sync --all",
            )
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
    "billing.renewal_stopped": _renewal_stopped,
    "billing.stop_planned": _stop_planned,
    "billing.payment_returned": _payment_returned,
    "billing.refund_refused": _refund_refused,
    "billing.not_stopped": _not_stopped,
    "billing.unattended": _unattended,
    "billing.checked": _checked,
    "billing.check_refunded": _check_refunded,
}
