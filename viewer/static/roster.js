// Every unit of the fleet, started or not. Rows keep the fleet's order, so that a dispatcher knows where each one is.

import { Keyed, RowList, byId, element, setAttribute, setText, show } from "./dom.js";
import { STATE_NAMES, badge, duration, linkFaultOf, localClock, stateOf, updateBadge, warningOf } from "./format.js";

function noteOn(unit) {
  const isRefused = unit.overrides.some(({ state }) => state === "refused");
  const isLeaving = unit.out_of_service && stateOf(unit) !== "out_of_service";
  const held = unit.overrides.find(({ post_name }) => post_name);
  const notes = [warningOf(unit), unit.unanswered_call && "Did not answer", isRefused && "Override refused", isLeaving && "Going out of service", held && `Held at ${held.post_name}`];
  return [...notes, ...unit.alarms.map((alarm) => alarm.replaceAll("_", " "))].filter(Boolean).join(" · ");
}

export class Roster extends RowList {
  constructor(page) {
    super(byId("units"));
    this.page = page;
    this.hourOf = localClock(page.city, { second: undefined });
    this.rows = new Keyed(
      ({ id }) => {
        const [sign, type] = [badge(), element("small")];
        const parts = Object.fromEntries(["state", "since", "shift", "fault"].map((name) => [name, element("span", name)]));
        const name = element("span", "name", sign, element("bdi", "", id), type);
        name.title = id;
        return { sign, type, ...parts, row: RowList.row(() => page.pick({ unit: id }, true), name, ...Object.values(parts)) };
      },
      ({ row }) => row.remove(),
    );
    byId("unit-filter").addEventListener("input", () => page.showBoard());
  }

  show({ roster, status }, picked) {
    const count = (state) => roster.filter((unit) => stateOf(unit) === state).length;
    const counts = { lost: count("lost"), "not started": count("absent"), "bad links": roster.filter(linkFaultOf).length, "no position": roster.filter((unit) => unit.position_warning).length };
    const notes = Object.entries(counts).filter(([, number]) => number);
    setText(byId("units-note"), notes.map(([name, number]) => `${number} ${name}`).join(", "));
    const isMixed = new Set(roster.map(({ type }) => type)).size > 1;
    byId("side").classList.toggle("with-shifts", roster.some((unit) => unit.shift || !unit.on_shift));
    const words = byId("unit-filter").value.toLowerCase().split(/\s+/);
    this.update(() =>
      this.rows.sync(roster, ({ id }) => id).map(({ sign, type, state, since, shift, fault, row }, index) => {
        const unit = roster[index];
        const [kind, note] = [stateOf(unit), noteOn(unit)];
        updateBadge(sign, unit, this.page.cellColourOf(unit.id));
        setText(type, (isMixed && unit.type) || "");
        setText(state, STATE_NAMES[kind]);
        setText(since, unit.since_s == null || kind === "lost" ? "" : duration(status.time_s - unit.since_s));
        const isOver = !unit.on_shift && unit.call;
        setText(shift, unit.shift ? this.hourOf(unit.shift.end_s) : isOver ? "over" : "");
        setText(fault, note);
        setAttribute(row, "data-state", kind);
        setAttribute(row.firstChild, "aria-current", String(picked?.unit === unit.id));
        const text = `${unit.id} ${unit.type} ${STATE_NAMES[kind]} ${note}`.toLowerCase();
        show(row, words.every((word) => text.includes(word)));
        return row;
      }),
    );
  }
}
