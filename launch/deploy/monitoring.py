"""A Prometheus configuration that scrapes a fleet's brokers, and its alerting rules."""

from __future__ import annotations

from urllib.parse import urlsplit

import yaml

from .bundles import TEMPLATES, write_text
from .certificates import AUTHORITY_FILE, has_users_own
from .folder import BUNDLES, FleetFolder

CONFIG_FILE = "prometheus.yml"
RULES_FILE = "prometheus-rules.yml"

_TOKEN_FILE = f"{BUNDLES}/prometheus.token"  # where git and Docker leave it out
_HEADING = f"# It needs a token: ambuswarm tokens add . prometheus > {_TOKEN_FILE}\n"


def write_prometheus_files(fleet: FleetFolder, urls: dict[str, str]) -> None:
    """`urls` are the brokers', by name. One job can trust only one file of authorities."""
    targets = [
        {"targets": [url.netloc], "labels": {"instance": name, "__scheme__": url.scheme}}
        for name, url in zip(urls, map(urlsplit, urls.values()), strict=True)
    ]
    job: dict[str, object] = {
        "job_name": "ambuswarm",
        "authorization": {"credentials_file": _TOKEN_FILE},
        "static_configs": targets,
    }
    has_authority = (fleet.path / AUTHORITY_FILE).exists()
    if has_authority and not all(has_users_own(fleet.bundle_of(name)) for name in urls):
        job["tls_config"] = {"ca_file": AUTHORITY_FILE}
    config = {
        "global": {"scrape_interval": "5s", "evaluation_interval": "5s"},
        "rule_files": [RULES_FILE],
        "scrape_configs": [job],
    }
    write_text(fleet.path / CONFIG_FILE, _HEADING + yaml.safe_dump(config, sort_keys=False))
    write_text(fleet.path / RULES_FILE, (TEMPLATES / RULES_FILE).read_text(encoding="utf-8"))
