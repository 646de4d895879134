"""Why the hold stops a renewal, or gives a payment back."""

from typing import Literal

Cause = Literal[
    "not_crew", "cannot_push", "taken_down", "erased", "package_withdrawn", "no_gain", "first_payment_failed"
]

REASONS: dict[Cause, str] = {
    "not_crew": "the account is no longer crew on this hold",
    "cannot_push": "the account may no longer push",
    "taken_down": "the account is taken down",
    "erased": "the account's data is being deleted",
    "package_withdrawn": "this hold no longer has that package",
    "no_gain": "it no longer raises any limit of the account",
    "first_payment_failed": "its first payment failed",
}
"""Each completes a sentence after "because", for the user and the operator alike."""
