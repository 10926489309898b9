"""Writes the diagram and the table of a request's life into the protocol's page."""

import re
from pathlib import Path

from ambuswarm.core.recovery import LIFE

PAGE = Path(__file__).parent / "internals" / "protocol.md"


def life() -> str:
    lines = ["```mermaid", "stateDiagram-v2", f"    [*] --> {next(iter(LIFE))}: call handling ends"]
    for state, rule in LIFE.items():
        lines += [f"    {state} --> {to}: {event}" for to, event in rule.leads_to.items()]
    lines += ["```", "", "| State | Whoever knows it must | Gaps, in timeouts | Longest gap |"]
    lines.append("| --- | --- | --- | --- |")
    for state, rule in LIFE.items():
        gaps = ", ".join(map(str, rule.gaps))
        lines.append(f"| {state} | {rule.action} | {gaps}, doubling | {rule.longest_gap_s:g} s |")
    return "\n".join(lines)


def page() -> str:
    between = r"(?<=<!-- docs/write_life.py -->\n).*?(?=<!-- end -->)"
    return re.sub(between, life() + "\n\n", PAGE.read_text(encoding="utf-8"), flags=re.S)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
