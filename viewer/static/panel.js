// The figures in the header, and the event log.

import { Keyed, RowList, byId, element, setAttribute, setText } from "./dom.js";
import { duration, localClock } from "./format.js";

// Never 100% while any call has missed.
const percent = (share) => (share == null ? "–" : `${Math.floor(100 * share + 1e-9)}%`);

// A name, what it means, its value, and whether that is bad.
const FIGURES = [
  ["Waiting", "Calls with a need that has no unit", (status) => status.calls_waiting, (status) => status.calls_waiting > 0],
  ["Assigned", "Calls whose units are on their way", (status) => status.calls_assigned],
  ["Overdue", "Calls past their target, and not reached", (status) => status.calls_overdue, (status) => status.calls_overdue > 0],
  ["Units free", "Free units that transport, of the whole fleet", (status) => `${status.units_free}/${status.units}`, (status) => !status.units_free],
  ["On target", "Calls reached within their target. An overdue one counts as missed.", (status) => percent(status.on_target_share)],
  ["Served", "Calls reached, of those received", (status) => `${status.calls_served}/${status.calls}`],
  ["Mean response", "From receipt to arrival", (_, figures) => duration(figures?.mean_response_s)],
  ["90% within", "Nine responses in ten took at most this", (_, figures) => duration(figures?.p90_response_s)],
];

export class Figures {
  values = FIGURES.map(([name, meaning]) => {
    const value = element("dd", "", "–");
    const tile = element("div", "", element("dt", "", name), value);
    tile.title = meaning;
    byId("figures").append(tile);
    return value;
  });

  show(status, figures) {
    FIGURES.forEach(([, , valueIn, isBad], index) => {
      setText(this.values[index], String(valueIn(status, figures)));
      setAttribute(this.values[index], "data-kind", isBad?.(status) ? "bad" : "");
    });
  }
}

/** An auction is reported once it has settled, just after its order, but it reads better before. */
function newestFirst(events) {
  const listed = [];
  for (const event of new Map(events.map((one) => [one.number, one])).values()) {
    const [last] = listed;
    const isItsOrder = event.kind === "auction" && last?.kind === "order" && last.call === event.call;
    listed.splice(isItsOrder ? 1 : 0, 0, event);
  }
  return listed;
}

export class EventList extends RowList {
  constructor(page) {
    super(byId("log"));
    const clock = localClock(page.city);
    this.rows = new Keyed(
      ({ time_s, kind, text, call, unit }) => {
        const open = () => (call || unit) && page.pick(call ? { call } : { unit }, true);
        const row = RowList.row(open, element("time", "", clock(time_s)), element("span", "", text));
        row.className = kind;
        return row;
      },
      (row) => row.remove(),
    );
  }

  show({ events }) {
    this.update(() => this.rows.sync(newestFirst(events), ({ number }) => number));
  }
}
