// The open calls, in the board's order: those that still need a unit first, by priority and age.

import { Keyed, RowList, byId, element, fill, setAttribute, setText } from "./dom.js";
import { describeNeeds, duration, lineOf, whereIs } from "./format.js";

const MOST_CHIPS = 3;
const GRAVEST_FIRST = ["refused", "no_unit", "unaccepted", "lost", "unanswered", "declined", "unfit", "on_its_way", "held", "pending", "arrived"];

/** What a dispatcher must know of a call's units, each as [text, kind]. */
function chipsOf(call) {
  const isTroubled = call.unassigned.length > 0;
  const isNews = (state) => GRAVEST_FIRST.includes(state) && (isTroubled || !["declined", "unanswered", "lost"].includes(state));
  const chips = call.orders.filter(({ state }) => isNews(state)).map(lineOf);
  if (isTroubled) {
    const needs = describeNeeds(call.unassigned);
    chips.push([needs === "ambulance" && call.needs.length === 1 ? "No unit" : `No unit: ${needs}`, "no_unit"]);
  }
  if (call.unmet.length) {
    for (const { unit, state } of call.overrides) {
      chips.push([{ refused: `${unit} refused`, held: "Held", pending: `Asking ${unit}` }[state], state]);
    }
  }
  chips.sort((a, b) => GRAVEST_FIRST.indexOf(a[1]) - GRAVEST_FIRST.indexOf(b[1]));
  return chips.length > MOST_CHIPS ? [...chips.slice(0, MOST_CHIPS - 1), [`${chips.length - MOST_CHIPS + 1} more`]] : chips;
}

export class Queue extends RowList {
  constructor(page) {
    super(byId("queue"));
    this.page = page;
    this.rows = new Keyed(
      ({ id }) => {
        const parts = {
          sign: element("b", "priority"),
          where: element("bdi", "where"),
          timer: element("span", "timer"),
          chips: element("span", "chips"),
          name: element("small", "id", id),
          target: element("span", "target"),
          bar: element("span", "bar"),
        };
        return { ...parts, row: RowList.row(() => page.pick({ call: id }, true), ...Object.values(parts)) };
      },
      ({ row }) => row.remove(),
    );
  }

  show(board, picked) {
    const { queue, status } = board;
    setText(byId("queue-count"), queue.length ? String(queue.length) : "");
    this.update(() =>
      this.rows.sync(queue, ({ id }) => id).map(({ sign, where, timer, chips, target, bar, row }, index) => {
        const call = queue[index];
        const [waitS, targetS] = [status.time_s - call.received_s, call.due_s - call.received_s];
        setText(sign, `P${call.priority}`);
        setAttribute(sign, "data-priority", String(call.priority));
        setText(where, whereIs(call));
        setAttribute(where, "title", where.textContent);
        setText(timer, call.unmet.length ? duration(waitS) : "✓");
        setText(target, call.timing);
        fill(chips, "span", chipsOf(call));
        const part = Math.min(waitS / targetS, 1).toFixed(2);
        if (bar.style.scale !== `${+part} 1`) bar.style.scale = `${part} 1`;
        setAttribute(row, "data-standing", call.standing);
        setAttribute(row.firstChild, "aria-current", String(picked?.call === call.id));
        return row;
      }),
    );
  }
}
