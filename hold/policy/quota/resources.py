"""The names of the resources that can be limited."""

from collections.abc import Callable

from hold.base.units import UNLIMITED, format_size, parse_count_limit, parse_limit

STORAGE = "storage"
REPOSITORY_STORAGE = "repository_storage"
BLOB_SIZE = "blob_size"
REPOSITORIES = "repositories"
MANIFESTS = "manifests"
DOWNLOADS = "downloads"
CREW = "crew"
PHYSICAL_STORAGE = "physical_storage"

USER_RESOURCES = (STORAGE, REPOSITORY_STORAGE, BLOB_SIZE, REPOSITORIES, MANIFESTS, DOWNLOADS)
REPOSITORY_RESOURCES = (REPOSITORY_STORAGE, BLOB_SIZE)
POOL_RESOURCES = (STORAGE, REPOSITORIES, MANIFESTS)
COUNTED_RESOURCES = (REPOSITORIES, MANIFESTS, CREW)
"""These are numbers of things. All other resources are measured in bytes."""


def format_amount(resource: str, amount: int | None) -> str:
    if amount is None:
        return UNLIMITED
    return str(amount) if resource in COUNTED_RESOURCES else format_size(amount)


def amount_parser(resource: str) -> Callable[[str], int | None]:
    return parse_count_limit if resource in COUNTED_RESOURCES else parse_limit
