"""What a user's program can rely on, as facts of one line each.

`pins/` holds the facts of release 0.2.0 (98e1d82). A later version may add facts, and must keep
all of those. A pin goes only to correct a wrong result. To pin a new release, run with it:

    PYTHONPATH=tests python -m released.surface FOLDER
"""

import inspect
import json
import re
import sys
import tempfile
from enum import Enum, EnumType
from importlib import import_module
from pathlib import Path, PurePath
from types import NoneType
from typing import get_args, get_type_hints

import requests
import typer.main

import ambuswarm
from ambuswarm.launch.cli import build_app
from support.processes import DEADLINE_S, Api, running, town_scenario, wait_until

ADDRESS = r"127\.0\.0\.1:\d+"
DEEP_NAMES = [
    "broker.run_folder.read_run",
    "core.auction.assign",
    "maps.graphs.to_networkx",
    "maps.load.load_map",
    "study.cities.open_city",
    "study.comparison.compare",
    "study.planning.bound_study.plan_bound",
    "study.planning.fleet_study.plan_fleet",
    "study.planning.p_median",
    "study.planning.results.folder.write_plan",
    "study.planning.station_study.plan_stations",
]


def literal(value):
    if isinstance(value, Enum):
        return literal(value.value)
    if isinstance(value, PurePath):
        return literal(value.as_posix())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    return repr(value) if isinstance(value, str | int | float | None) else "an object"


def command_facts(command=None, path="ambuswarm"):
    command = command or typer.main.get_command(build_app())
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    required = []
    for parameter in command.params:
        if getattr(parameter, "hidden", False):
            continue
        is_argument = parameter in arguments
        spellings = [*parameter.opts, *parameter.secondary_opts]
        names = [f"argument {arguments.index(parameter) + 1}"] if is_argument else spellings
        required += names[:1] * parameter.required
        for name in names:
            hint = get_type_hints(command.callback.__wrapped__)[parameter.name]
            facts = _parameter_facts(parameter, hint)
            yield from (f"{path} {name}: {fact}" for fact in facts)
    yield f"{path} requires {sorted(required)}"
    for name, child in getattr(command, "commands", {}).items():
        yield from command_facts(child, f"{path} {name}")


def _accepted(annotation):
    """From the annotation, as Typer's own description of a type changes with its version."""
    if parts := get_args(annotation):
        return [name for part in parts for name in _accepted(part)]
    if isinstance(annotation, EnumType):
        return [literal(choice) for choice in annotation]
    if isinstance(annotation, type):
        return [] if annotation is NoneType else [annotation.__name__]
    return [literal(annotation)]


def _parameter_facts(parameter, annotation):
    yield f"default {literal(parameter.default)}"
    yield from (f"takes {name}" for name in _accepted(annotation))
    if parameter.multiple or parameter.nargs == -1:
        yield "may be repeated"
    if parameter.envvar:
        yield f"read from {parameter.envvar}"


def python_facts():
    policies = import_module("ambuswarm.study.policies")
    names = [*ambuswarm.__all__, *(f"study.policies.{name}" for name in policies.__all__)]
    for path in (f"ambuswarm.{name}" for name in names + DEEP_NAMES):
        module, _, name = path.rpartition(".")
        value = getattr(import_module(module), name)
        yield path
        if inspect.isclass(value):
            yield from _class_facts(path, value)
        elif callable(value):
            yield from _signature_facts(path, value)
    yield from (f"policy {name}" for name in policies.POLICIES)


def _class_facts(path, kind):
    fields = list(getattr(kind, "__dataclass_fields__", ()))
    if kind.__name__ in ("Faults", "Policy"):  # the two that users construct
        yield from _signature_facts(path, kind)
    for name in {*fields, *dir(kind)} - {*dir(Exception)}:
        if not name.startswith("_"):
            yield f"{path}.{name}"
            if inspect.isfunction(member := getattr(kind, name, None)):
                yield from _signature_facts(f"{path}.{name}", member)


def _signature_facts(path, function):
    required = []
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{path}(): any {parameter.kind.description}"
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{path}({name}): position {position}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{path}({name}): by keyword"
        if parameter.default is parameter.empty:
            required.append(name)
        else:
            yield f"{path}({name}): default {literal(parameter.default)}"
    yield f"{path}() requires {required}"


def _fields(path, value):
    """The name and JSON type of all that a response holds. A null shows only its name."""
    yield path
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _fields(f"{path} .{name}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _fields(f"{path} []", item)
    elif value is not None:
        yield f"{path}: {({str: 'string', bool: 'boolean'}).get(type(value), 'number')}"


def _names(value):
    """Enough for an answer whose types the OpenAPI document gives."""
    if isinstance(value, list):
        return [_names(item) for item in value]
    return dict.fromkeys(value) if isinstance(value, dict) else None


def _described(path, value):
    """Every leaf of the OpenAPI document but its prose."""
    if isinstance(value, dict):
        yield path
        for name, item in value.items():
            if not (name in ("description", "summary", "title") and isinstance(item, str)):
                yield from _described(f"{path} {name}", item)
    elif isinstance(value, list):
        for item in value:
            name = item.get("name", "") if isinstance(item, dict) else ""
            yield from _described(f"{path} [{name}]", item)
    else:
        yield f"{path} = {json.dumps(value)}"


class _Server(Api):
    """Notes the facts of each answer."""

    def __init__(self, name, command, facts):
        super().__init__(command.wait_for(f"http://{ADDRESS}")[0])
        self.name, self.facts = name, facts

    def request(self, method, path, body=None, **options):
        session = requests.Session()
        session.trust_env = False
        return session.request(method, self.url + path, json=body, timeout=DEADLINE_S, **options)

    def note(self, method, path, body=None, *, once=None):
        if once:
            wait_until(lambda: once(self.get(path)))
        with self.request(method, path, body) as response:
            kind = response.headers["Content-Type"].partition(";")[0]
            route = f"{self.name} {method} {path} {response.status_code} {kind}"
            answer = response.json() if "json" in kind else None
            is_described = not path.startswith(("/api/map", "/api/crew"))
            self.facts.update(_fields(route, _names(answer) if is_described else answer))
            return response


def http_facts(folder):
    """From a real broker and a real unit, whose crew sees one call through."""
    scenario, facts = town_scenario(folder, units=1), set()
    ports = ["--bind", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    with running(folder / "broker.log", "broker", scenario, *ports) as broker:
        options = ["--unit", "U1", "--crew", "127.0.0.1:0"]
        options += ["--broker", broker.wait_for(f"Listening at ({ADDRESS})")[1]]
        with running(folder / "agent.log", "agent", scenario, *options) as agent:
            api, crew = _Server("broker", broker, facts), _Server("crew", agent, facts)
            _serve_a_call(api, crew)
            _read_the_rest(api, crew)
    return facts


def _serve_a_call(api, crew):
    api.note("GET", "/api/units", once=lambda units: units and units[0]["state"] == "idle")
    call = {"id": "c1", "lat": 0.016, "lon": 0.018, "priority": 2}
    with api.request("GET", "/api/events", stream=True) as stream:
        api.note("POST", "/api/calls", call)
        unseen = {"status", "call", "unit", "auction"}
        lines = stream.iter_lines(chunk_size=1, decode_unicode=True)
        while unseen:
            name = next(lines).removeprefix("event: ")
            if name in unseen:
                unseen.remove(name)
                data = json.loads(next(lines).removeprefix("data: "))
                api.facts.update(_fields(f"broker event {name}", _names(data)))
    crew.note("GET", "/api/crew", once=lambda view: view["order"])
    api.note("GET", "/api/calls/c1", once=lambda call: call["unit"])
    api.note("POST", "/api/calls", call)
    api.note("GET", "/api/map/frame", once=lambda frame: any(c["units"] for c in frame["calls"]))
    api.note("GET", "/api/map/story?call=c1")
    api.note("POST", "/api/calls", call | {"id": "c2", "priority": 3, "lat": 0})
    api.note("PATCH", "/api/calls/c2", {"priority": 2})
    api.note("POST", "/api/calls/c2/cancel")
    for action in ["accept", "at_scene", "transporting", "at_hospital", "free", "out_of_service"]:
        crew.note("POST", "/api/crew", {"action": action})
    api.note("GET", "/api/calls/c1", once=lambda call: call["cleared_s"])


def _read_the_rest(api, crew):
    for layer in ("cells", "time", "preparedness"):
        path = f"/api/map/frame?layer={layer}&time_s=0"
        api.note("GET", path, once=lambda frame: "mean_response_s" in frame["figures"])
    for path in ["", "health", "api/status", "api/units/U1", "api/map/city", "api/map/streets"]:
        api.note("GET", f"/{path}")
    for query in ["", "?open=true", "?limit=1&before=c2", "/absent"]:
        api.note("GET", f"/api/calls{query}")
    for action in ("kill", "revive"):
        api.note("POST", f"/api/units/U1/{action}")
    metrics = re.findall(r"^# TYPE (ambuswarm_.*)", api.note("GET", "/metrics").text, re.M)
    api.facts.update(f"broker metric {metric}" for metric in metrics)
    document = api.get("/openapi.json")
    for part in ("paths", "components"):
        api.facts.update(_described(f"openapi {part}", document[part]))
    crew.note("GET", "/")
    crew.note("GET", "/api/crew/streets?lat=0.01&lon=0.01&reach_m=500")
    crew.note("POST", "/api/crew", {"action": "decline"})


def facts_by_name(scratch):
    return {"commands": command_facts, "python": python_facts, "http": lambda: http_facts(scratch)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, facts in facts_by_name(Path(scratch)).items():
            Path(sys.argv[1], f"{name}.txt").write_text("\n".join([*sorted({*facts()}), ""]))
