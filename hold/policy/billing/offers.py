"""What is on offer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeVar

from hold.base.errors import BadRequest, SetupError
from hold.base.units import format_size
from hold.policy.billing.views import Json, view
from hold.settings.billing import BillingSettings, ExtraStorage
from hold.settings.tiers import TierTable

T = TypeVar("T")

Kind = Literal["package", "storage", "credits"]


@dataclass(frozen=True)
class Offer:
    """Something to pay money for.

    `gives` is the number of credits in a credit package, or the bytes in one unit of extra storage.
    """

    kind: Kind
    name: str
    title: str
    price: int
    interval: str | None
    quantity: int = 1
    gives: int = 0


def look_up(entries: Mapping[str, T], name: str, what: str) -> T:
    if name not in entries:
        known = f"the choices are {', '.join(entries)}" if entries else "this hold has none"
        raise BadRequest("UnknownItem", f"there is no {what} {name[:80]!r}; {known}")
    return entries[name]


def find_offer(settings: BillingSettings, kind: str, name: str, quantity: int) -> Offer:
    if kind == "storage":
        return _storage_offer(settings.extra_storage, quantity)
    if quantity != 1:
        raise BadRequest("InvalidQuantity", "only extra storage is bought by quantity")
    if kind == "credits":
        pack = look_up(settings.credit_packages, name, "credit package")
        credits = pack.credits + pack.bonus
        return Offer("credits", name, f"{credits} credits", pack.price, None, gives=credits)
    if kind != "package":
        raise BadRequest("InvalidRequest", "the kind must be package, storage or credits")
    package = look_up(settings.packages, name, "package")
    if package.price is None:
        raise BadRequest("NotForSale", f"the package {name} is not for sale")
    return Offer("package", name, f"Package {name}", package.price, package.interval)


def _storage_offer(extra: ExtraStorage, quantity: int) -> Offer:
    if extra.price is None:
        raise BadRequest("NotForSale", "this hold sells no extra storage")
    if not extra.min_quantity <= quantity <= extra.max_quantity:
        raise BadRequest(
            "InvalidQuantity", f"the quantity must be from {extra.min_quantity} to {extra.max_quantity}"
        )
    title = f"Extra storage, {format_size(extra.unit)}"
    return Offer("storage", "storage", title, extra.price, "month", quantity, extra.unit)


def require_known_tiers(settings: BillingSettings, table: TierTable) -> None:
    for name, package in settings.packages.items():
        if package.tier is not None and table.get(package.tier) is None:
            known = ", ".join(tier.name for tier in table.tiers) or "none"
            raise SetupError(
                f"billing.packages.{name}.tier: {package.tier!r} is not a tier (defined: {known})"
            )


def describe_catalog(settings: BillingSettings) -> Json:
    extra = settings.extra_storage
    return view(
        currency=settings.currency,
        payments=settings.stripe_secret_key is not None,
        packages=[
            view(
                name=name,
                **package.model_dump(exclude={"overrides"}),
                limits=[
                    view(resource=resource, value=value)
                    for resource, value in sorted(package.overrides.given().items())
                ],
            )
            for name, package in settings.packages.items()
        ],
        extraStorage=extra.price
        and view(
            price=extra.price,
            unitBytes=extra.unit,
            minQuantity=extra.min_quantity,
            maxQuantity=extra.max_quantity,
        ),
        creditPackages=[
            view(name=name, **pack.model_dump()) for name, pack in settings.credit_packages.items()
        ],
        products=[
            view(name=name, **product.model_dump(exclude={"storage"}), bytes=product.storage)
            for name, product in settings.products.items()
        ],
    )
