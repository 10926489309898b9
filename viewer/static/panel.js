// Beside the map: the figures, the units and the event log.

import { Keyed, arrange, button, byId, element, setAttribute, setText } from "./dom.js";
import { STATE_NAMES, badge, duration, linkFaultOf, localClock, stateOf, updateBadge } from "./format.js";

const count = (units, state) => units.filter((unit) => stateOf(unit) === state).length;
const percent = (share) => (share == null ? "–" : `${Math.round(100 * share)}%`);

// A name, what it means, and its value in a frame.
const FIGURES = [
  ["Waiting", "Calls that no crew has reached yet", ({ calls }) => calls.filter((call) => call.arrived_s === null).length],
  ["Served", "Calls reached, of those received", ({ figures }) => `${figures.served}/${figures.received}`],
  ["Units free", "Of all units", ({ units }) => `${count(units, "idle")}/${units.length}`],
  ["Mean response", "From receipt to arrival", ({ figures }) => duration(figures.mean_response_s)],
  ["90% within", "Nine responses in ten took at most this", ({ figures }) => duration(figures.p90_response_s)],
  ["On target", "Responses within their priority's target", ({ figures }) => percent(figures.within_target_share)],
];

/** An auction is reported once it has settled, just after its order, but it reads better before. */
function newestFirst(events) {
  const listed = [];
  for (const event of events) {
    const [last] = listed;
    const isItsOrder = event.kind === "auction" && last?.kind === "order" && last.call === event.call;
    listed.splice(isItsOrder ? 1 : 0, 0, event);
  }
  return listed;
}

export class Panel {
  constructor(city, pick) {
    this.values = FIGURES.map(([name, meaning]) => {
      const value = element("dd", "", "–");
      const tile = element("div", "", element("dt", "", name), value);
      tile.title = meaning;
      byId("figures").append(tile);
      return value;
    });
    this.units = new Keyed(
      ({ id }) => {
        const [sign, state, fault] = [badge(), element("span", "state"), element("span", "fault")];
        const control = button("", () => pick({ unit: id }, true), sign, element("bdi", "", id), state, fault);
        control.title = id;
        return { sign, state, fault, control, row: element("li", "", control) };
      },
      ({ row }) => row.remove(),
    );
    const clock = localClock(city);
    this.events = new Keyed(
      ({ time_s, kind, text, call, unit }) => {
        const show = () => pick(call ? { call } : { unit }, true);
        const parts = [element("time", "", clock(time_s)), element("span", "", text)];
        return element("li", kind, button("", show, ...parts));
      },
      (row) => row.remove(),
    );
  }

  show(frame, picked) {
    FIGURES.forEach(([, , valueIn], index) => setText(this.values[index], String(valueIn(frame))));
    const lost = count(frame.units, "lost");
    const faulty = frame.units.filter(linkFaultOf).length;
    const notes = [lost && `${lost} lost`, faulty && `${faulty} with bad links`];
    setText(byId("units-note"), notes.filter(Boolean).join(", "));
    const rows = this.units.sync(frame.units, ({ id }) => id).map((shown, index) => {
      const unit = frame.units[index];
      updateBadge(shown.sign, unit);
      setText(shown.state, STATE_NAMES[stateOf(unit)]);
      setText(shown.fault, linkFaultOf(unit));
      setAttribute(shown.control, "data-state", stateOf(unit));
      setAttribute(shown.control, "aria-pressed", String(picked?.unit === unit.id));
      return shown.row;
    });
    arrange(byId("units"), rows);
    arrange(byId("log"), this.events.sync(newestFirst(frame.events), ({ number }) => number));
  }
}
