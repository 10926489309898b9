"""The same fleet as containers: a Dockerfile, a Compose file and Kubernetes manifests.

Containers find each other by service name, so the hosts file's addresses play no part, and every
vehicle is simulated. The secrets stay in the bundles; these files only point to them.
"""

from __future__ import annotations

import os
import re
from pathlib import Path

import yaml

from ...console.tokens import TOKENS_FILE
from ...runtime.addresses import BROKER_PORT, HEALTH_PORT, HTTP_PORT, LOOPBACK, Endpoint
from ...scenario.kit import KIT_FILES
from ...wire.keys import LIST_FILE, SECRET_FILE
from .bundles import TLS_FILES, broker_list, broker_urls, peer_settings, render, write_text
from .folder import BUNDLES, HTTP_TOKEN_FILE, slug_of
from .hosts import AGENT_PORT, Host

FILES = ("Dockerfile", ".dockerignore", "compose.yaml", "kubernetes.yaml", "kustomization.yaml")

_USER = 10001
_PUBLISHED = Endpoint(LOOPBACK, HTTP_PORT)  # the first broker's; the others count up
_WORDS = ("yes", "no", "on", "off", "true", "false", "null")  # to YAML, in any letter case
_PROBE_EVERY_S, _PROBE_TIMEOUT_S = 10, 5
_HUNG_AFTER_S = 30
_START_WITHIN_S = 300
# The image has no curl.
_PROBE = (
    "import http.client, os; port = os.environ['AMBUSWARM_HEALTH'].rpartition(':')[2]; "
    f"probe = http.client.HTTPConnection('localhost', int(port), timeout={_PROBE_TIMEOUT_S - 1}); "
    "probe.request('GET', '/'); probe.getresponse()"
)

Tree = dict[str, object]


def write_container_files(folder: Path, hosts: list[Host], image: str) -> None:
    """The brokers come first in `hosts`."""
    kit_files = [f"{BUNDLES}/{hosts[0].name}/{name}" for name in KIT_FILES]
    wanted = ["ambuswarm-*.tar.gz", "ambuswarm-*.whl", *kit_files]
    texts = (
        render("Dockerfile", kit_files=kit_files, user=_USER),
        "".join(f"{line}\n" for line in ["*", *(f"!{pattern}" for pattern in wanted)]),
        _yaml(_compose(hosts, image)),
        _yaml(*map(_service, hosts), *(_stateful_set(host, hosts, image) for host in hosts)),
        _yaml(_kustomization(hosts)),
    )
    for name, text in zip(FILES, texts, strict=True):
        write_text(folder / name, text)


class _Dumper(yaml.SafeDumper):
    """Quotes all but plain words. Go's YAML readers take `08`, `1E21` and `y` for other types."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        is_plain = (
            re.fullmatch(r"[A-Za-z/][\w./:-]+", data, re.ASCII) and data.lower() not in _WORDS
        )
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if is_plain else '"')


_Dumper.add_representer(str, _Dumper.represent_str)


def _yaml(*documents: Tree) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _label(host: Host) -> str:
    return host.name if host.is_broker else f"unit-{slug_of(host.name).lower()}"


def _command(host: Host) -> list[str]:
    return ["broker" if host.is_broker else "agent"]


def _ports(host: Host) -> dict[str, int]:
    return {"fleet": BROKER_PORT, "http": HTTP_PORT} if host.is_broker else {"fleet": AGENT_PORT}


def _secret_files(host: Host) -> dict[str, str]:
    """Secret files by setting. Vehicles are simulated here, so only a broker serves HTTP."""
    if not host.is_broker:
        return {}
    return {"TOKEN_FILE": HTTP_TOKEN_FILE} | (TLS_FILES if host.has_tls else {})


def _environment(host: Host, hosts: list[Host]) -> dict[str, str]:
    brokers = {each.name: f"{_label(each)}:{BROKER_PORT}" for each in hosts if each.is_broker}
    port = _ports(host)["fleet"]
    settings = {"BIND": f"0.0.0.0:{port}", "ADVERTISE": f"{_label(host)}:{port}"}
    if host.is_broker:
        settings |= {"HTTP": f"0.0.0.0:{HTTP_PORT}", "TOKENS": f"/keys/{TOKENS_FILE}"}
        settings |= {name: f"/keys/{file}" for name, file in _secret_files(host).items()}
        settings |= peer_settings(host.name, brokers, broker_urls(hosts, _PUBLISHED))
    else:
        # Compose and Kubernetes both read $$ as a plain dollar sign.
        settings |= {"BROKER": broker_list(brokers), "UNIT": host.name.replace("$", "$$")}
    settings |= {"HEALTH": f"0.0.0.0:{HEALTH_PORT}", "LOG_FORMAT": "json"}
    return {f"AMBUSWARM_{key}": value for key, value in settings.items()}


def _compose(hosts: list[Host], image: str) -> Tree:
    services: dict[str, Tree] = {
        _label(host): {
            "image": image,
            "command": _command(host),
            "environment": _environment(host, hosts)
            | {"AMBUSWARM_KIT": "/keys", "AMBUSWARM_WATCHDOG_S": str(_HUNG_AFTER_S)},
            "user": f"{os.getuid()}:{os.getgid()}",  # who owns the secrets, and alone can read them
            "volumes": [f"./{BUNDLES}/{slug_of(host.name)}:/keys:ro", f"{_label(host)}:/state"],
            "pull_policy": "never",
            "read_only": True,
            "tmpfs": ["/tmp"],
            "cap_drop": ["ALL"],
            # Compose only shows that a container is unhealthy. The watchdog makes it exit.
            "restart": "unless-stopped",
            "healthcheck": {
                "test": ["CMD", "python", "-S", "-c", _PROBE],
                "interval": f"{_PROBE_EVERY_S}s",
                "timeout": f"{_PROBE_TIMEOUT_S}s",
                "retries": _HUNG_AFTER_S // _PROBE_EVERY_S,
                "start_period": f"{_START_WITHIN_S}s",
            },
        }
        for host in hosts
    }
    for port, broker in enumerate((host for host in hosts if host.is_broker), HTTP_PORT):
        services[broker.name]["ports"] = [f"127.0.0.1:{port}:{HTTP_PORT}"]
    return {"name": "ambuswarm", "services": services, "volumes": {key: {} for key in services}}


def _selector(host: Host) -> dict[str, str]:
    return {"app.kubernetes.io/name": "ambuswarm", "app.kubernetes.io/instance": _label(host)}


def _service(host: Host) -> Tree:
    return {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": _label(host)},
        "spec": {
            "selector": _selector(host),
            "ports": [{"name": key, "port": port} for key, port in _ports(host).items()],
        },
    }


def _probe(patience_s: int, *, every_s: int) -> Tree:
    return {
        "httpGet": {"path": "/", "port": HEALTH_PORT},
        "periodSeconds": every_s,
        "timeoutSeconds": _PROBE_TIMEOUT_S,
        "failureThreshold": patience_s // every_s,
    }


def _stateful_set(host: Host, hosts: list[Host], image: str) -> Tree:
    """Each process has its own StatefulSet, because it has its own key and its own record."""
    container = {
        "name": "ambuswarm",
        "image": image,
        # A rebuilt image keeps its tag. One with no registry's name was loaded into the cluster.
        "imagePullPolicy": "Always" if "/" in image else "IfNotPresent",
        "args": _command(host),
        "env": [{"name": key, "value": value} for key, value in _environment(host, hosts).items()],
        "ports": [{"name": key, "containerPort": port} for key, port in _ports(host).items()],
        "startupProbe": _probe(_START_WITHIN_S, every_s=2),
        "livenessProbe": _probe(_HUNG_AFTER_S, every_s=_PROBE_EVERY_S),
        "resources": {"requests": {"cpu": "50m", "memory": "128Mi"}},
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "keys", "mountPath": "/keys", "readOnly": True},
            {"name": "state", "mountPath": "/state"},
            {"name": "scratch", "mountPath": "/tmp"},
        ],
    }
    if host.is_broker:
        scheme = "HTTPS" if host.has_tls else "HTTP"
        container["readinessProbe"] = {
            "httpGet": {"path": "/health", "port": "http", "scheme": scheme}
        }
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": _USER,
            "fsGroup": _USER,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [
            {"name": "keys", "secret": {"secretName": _label(host), "defaultMode": 0o400}},
            {"name": "scratch", "emptyDir": {}},
        ],
    }
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    return {
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": {"name": _label(host)},
        "spec": {
            "serviceName": _label(host),
            "replicas": 1,
            "selector": {"matchLabels": _selector(host)},
            "template": {"metadata": {"labels": _selector(host)}, "spec": pod},
            "volumeClaimTemplates": [{"metadata": {"name": "state"}, "spec": claim}],
        },
    }


def _kustomization(hosts: list[Host]) -> Tree:
    def files(host: Host) -> list[str]:
        own = [SECRET_FILE, LIST_FILE, *_secret_files(host).values()]
        own += [TOKENS_FILE] if host.is_broker else []
        return [f"{BUNDLES}/{slug_of(host.name)}/{file}" for file in own]

    return {
        "apiVersion": "kustomize.config.k8s.io/v1beta1",
        "kind": "Kustomization",
        "namespace": "ambuswarm",
        "resources": ["kubernetes.yaml"],
        # With a steady name, a new allow-list reaches the pods without restarting them.
        "generatorOptions": {"disableNameSuffixHash": True},
        "secretGenerator": [{"name": _label(host), "files": files(host)} for host in hosts],
    }
