"""The `billing` section. Prices are integers of the currency's minor unit."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from hold.base.clock import HOUR
from hold.base.quantities import GB
from hold.base.units import MAX_SIZE
from hold.settings.fields import (
    BaseUrl,
    Choice,
    Count,
    IntervalField,
    LimitField,
    Named,
    Secret,
    Section,
    SizeField,
    Url,
)
from hold.settings.quota import UserLimits

MAX_AMOUNT = 99_999_999  # Stripe takes eight digits

ProductKind = Literal["storage_boost", "pull_pack", "integrity_check"]

_PRODUCT_FIELDS = (("storage_boost", ("storage", "days")), ("pull_pack", ("pulls",)))


def _whole(value: object) -> object:
    if isinstance(value, float) or (isinstance(value, str) and not value.isdecimal()):
        raise ValueError("expected a whole number; write a price in minor units, as 500 for 5.00")
    return value


def _currency(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", text):
        raise ValueError("expected a three-letter currency code, such as usd")
    return text.lower()


Amount = Annotated[int, Field(ge=0, le=MAX_AMOUNT), BeforeValidator(_whole)]
Price = Annotated[Amount, Field(ge=1)]
Description = Annotated[str, Field(max_length=200)]
Room = Annotated[SizeField, Field(ge=1)]


class PackageLimits(UserLimits):
    storage: LimitField = None


class Package(Section):
    description: Description = ""
    price: Price | None = None
    interval: Choice[Literal["month", "year"]] = "month"
    tier: str | None = None
    overrides: PackageLimits = PackageLimits()
    credits: Amount = 0

    @model_validator(mode="after")
    def _grants_something(self) -> Self:
        if self.tier is None and not self.overrides.given():
            raise ValueError("a package needs a tier or overrides")
        return self


class ExtraStorage(Section):
    price: Price | None = None
    unit: Room = GB
    min_quantity: Count = 1
    max_quantity: Count = 10_000

    @model_validator(mode="after")
    def _can_be_bought(self) -> Self:
        if self.min_quantity > self.max_quantity:
            raise ValueError("min_quantity is above max_quantity")
        if self.max_quantity * (self.price or 0) > MAX_AMOUNT or self.max_quantity * self.unit > MAX_SIZE:
            raise ValueError("max_quantity is too high for this price and unit")
        return self


class CreditPackage(Section):
    description: Description = ""
    price: Price
    credits: Price
    bonus: Amount = 0


class Product(Section):
    description: Description = ""
    kind: Choice[ProductKind]
    price: Price
    storage: Room | None = None
    days: Annotated[Count, Field(le=3650)] | None = None
    pulls: Price | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for kind, names in _PRODUCT_FIELDS:
            for name in names:
                if (getattr(self, name) is None) == (self.kind == kind):
                    raise ValueError(f"{name} is needed for the kind {kind}, and for no other")
        return self


class BillingSettings(Section):
    stripe_secret_key: Secret | None = None
    stripe_webhook_secret: Secret | None = None
    stripe_api_base: BaseUrl | None = None
    return_url: Url | None = None
    sync_interval: IntervalField = HOUR
    currency: Annotated[str, AfterValidator(_currency)] = "usd"
    packages: Named[Package] = Field(default_factory=dict)
    extra_storage: ExtraStorage = ExtraStorage()
    credit_packages: Named[CreditPackage] = Field(default_factory=dict)
    products: Named[Product] = Field(default_factory=dict)

    @field_validator("packages", "credit_packages", "products")
    @classmethod
    def _names_are_plain(cls, entries: dict[str, object]) -> dict[str, object]:
        for name in entries:
            if not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII):
                raise ValueError(f"the name {name[:40]!r} must be 1 to 64 letters, digits or . _ -")
        return entries

    @field_validator("stripe_secret_key", "stripe_webhook_secret")
    @classmethod
    def _is_one_word(cls, secret: Secret | None) -> Secret | None:
        if secret is not None and not re.fullmatch(r"(?!pk_)[!-~]+", secret.get_secret_value()):
            raise ValueError("expected a secret from Stripe with no spaces, and not the publishable key")
        return secret

    @model_validator(mode="after")
    def _has_both_secrets(self) -> Self:
        if (self.stripe_secret_key is None) != (self.stripe_webhook_secret is None):
            raise ValueError("set both stripe_secret_key and stripe_webhook_secret, or neither")
        return self

    @property
    def enabled(self) -> bool:
        return bool(self.stripe_secret_key or self.packages or self.products)
