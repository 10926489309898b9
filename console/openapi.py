"""The API's operations. Marking a method as one gives both its route and its OpenAPI entry."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeVar

import msgspec
from aiohttp.typedefs import Handler

from ..runtime.http import MAX_BODY_BYTES
from ..runtime.release import RELEASE
from ..viewer.views import Role
from .schemas import Error

_ALWAYS = {
    401: "The token is missing or wrong.",
    403: "The request comes from another site, or the token's role is too low.",
}
_WITH_BODY = {
    400: "The body is not valid.",
    413: f"The body has more than {MAX_BODY_BYTES:,} bytes.",
    415: "The body is not marked as JSON.",
}


Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Operation:
    """Decorates the method that serves an operation. The method's docstring is its summary."""

    name: str
    method: str
    path: str
    gives: Any  # a type for JSON, or else a media type
    answers: dict[int, str] = field(default_factory=dict)  # what each status means
    _: KW_ONLY
    takes: type | None = None
    query: Any = None  # a struct of the parameters
    is_public: bool = False
    is_for_admin: bool = False

    def __call__(self, method: Method) -> Method:
        vars(method)["operation"] = self
        return method

    @property
    def role(self) -> Role:
        """The lowest role that may use it."""
        return "admin" if self.is_for_admin else "view" if self.method == "GET" else "dispatch"

    @property
    def route(self) -> str:
        """The path as aiohttp's pattern. A name in it may hold any character, braces too."""
        return self.path.replace("}", ":[^/]+}")


Route = tuple[Operation, Handler]


def routes_of(*owners: object) -> list[Route]:
    """The methods of these objects that are marked as operations."""
    return [
        (member.operation, getattr(owner, name))
        for owner in owners
        for name, member in vars(type(owner)).items()
        if hasattr(member, "operation")
    ]


def describe(routes: list[Route]) -> dict[str, Any]:
    kinds = [Error, *(kind for o, _ in routes for kind in (o.gives, o.takes) if _is_json(kind))]
    found, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(kinds, found, strict=True))
    paths: dict[str, dict[str, Any]] = {}
    for operation, handler in routes:
        described = _describe_operation(operation, handler.__doc__ or "", schemas)
        paths.setdefault(operation.path, {})[operation.method.lower()] = described
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Ambuswarm broker",
            "version": RELEASE,
            "description": "Times that end in `_s` are seconds of scenario time.",
        },
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _is_json(kind: Any) -> bool:
    return kind is not None and not isinstance(kind, str)


def _describe_operation(
    operation: Operation, summary: str, schemas: dict[Any, Any]
) -> dict[str, Any]:
    def content(kind: Any) -> dict[str, Any]:
        if _is_json(kind):
            return {"application/json": {"schema": schemas[kind]}}
        return {kind: {}}

    answers = {200: "Done."} | operation.answers
    answers = (_WITH_BODY if operation.takes else {}) | answers
    answers |= {} if operation.is_public else _ALWAYS
    described: dict[str, Any] = {
        "operationId": operation.name,
        "summary": summary,
        "parameters": _parameters(operation),
        "responses": {
            str(status): {
                "description": meaning,
                "content": content(operation.gives if status < 400 else Error),
            }
            for status, meaning in sorted(answers.items())
        },
    }
    if operation.takes:
        described["requestBody"] = {"required": True, "content": content(operation.takes)}
    if operation.is_public:
        described["security"] = []
    else:
        described["description"] = f"Needs the role `{operation.role}`."
    return described


def _parameters(operation: Operation) -> list[dict[str, Any]]:
    parameters: list[dict[str, Any]] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", operation.path)
    ]
    if operation.query:
        _, components = msgspec.json.schema_components([operation.query])
        for name, schema in components[operation.query.__name__]["properties"].items():
            parameters.append({"name": name, "in": "query", "schema": schema})
    return parameters
