"""Giving each handler the services that it names.

A handler's first parameter is the request. Each further parameter is a service, chosen by its annotation:

    async def get_quota(call: Call, quota_status: QuotaStatusReader) -> Output: ...

A service that may be switched off is annotated as `Billing | None`. The services are looked up once, when the
routes are made, so a handler that names an unknown one stops the server's start and not a request.
"""

from collections.abc import Callable, Iterable
from functools import partial
from inspect import signature
from types import NoneType
from typing import Any, Concatenate, TypeVar, get_args

Request = TypeVar("Request")
Answer = TypeVar("Answer")


class Services:
    def __init__(self, services: Iterable[object]) -> None:
        self._services = list(services)
        self._by_annotation: dict[Any, object] = {}

    def bind(self, handler: Callable[Concatenate[Request, ...], Answer]) -> Callable[[Request], Answer]:
        _, *parameters = signature(handler).parameters.values()
        return partial(handler, **{each.name: self._find(each.annotation) for each in parameters})

    def _find(self, annotation: Any) -> Any:
        if annotation not in self._by_annotation:
            found = [each for each in self._services if each is not None and isinstance(each, annotation)]
            is_optional = NoneType in get_args(annotation)
            if len(found) > 1 or not (found or is_optional):
                raise TypeError(f"a handler asks for {annotation}, and the server has {len(found)} of those")
            self._by_annotation[annotation] = found[0] if found else None
        return self._by_annotation[annotation]
