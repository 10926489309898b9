// The open calls, in the board's order: those that still need a unit first, by priority and age.

import { Keyed, RowList, byId, element, fill, setAttribute, setText } from "./dom.js";
import { describeNeeds, describeOrder, duration } from "./format.js";

const MOST_CHIPS = 3;
const GRAVEST_FIRST = ["refused", "no_unit", "unaccepted", "lost", "declined", "on_its_way", "held", "pending", "arrived"];

/** What a dispatcher must know of a call's units, each as [text, kind]. */
function chipsOf(call, { status, roster }) {
  const isTroubled = call.unassigned.length > 0;
  const orders = call.orders.filter(({ state }) => GRAVEST_FIRST.includes(state) && (isTroubled || !["declined", "lost"].includes(state)));
  const chips = orders.map((order) => {
    const unit = order.state === "arrived" && roster.find(({ id }) => id === order.unit);
    const doing = { transporting: `to ${unit?.hospital}`, handover: `at ${unit?.hospital}`, on_scene: "on scene" }[unit?.state];
    return doing ? [`${order.unit} ${doing}`, "arrived"] : describeOrder(order, status.time_s, true);
  });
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

function standingOf(call) {
  if (call.arrived_s !== null) return call.unmet.length ? "partly" : "reached";
  if (call.overdue) return "overdue";
  const expected = call.orders.map(({ state, expected_s }) => (state === "on_its_way" && expected_s) || Infinity);
  const firstS = Math.min(...expected);
  return Number.isFinite(firstS) && firstS > call.due_s ? "late" : "open";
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
        const [waitS, targetS] = [(call.unmet.length ? status.time_s : call.arrived_s) - call.received_s, call.due_s - call.received_s];
        const standing = standingOf(call);
        const place = this.page.whereIs(call);
        setText(sign, `P${call.priority}`);
        setAttribute(sign, "data-priority", String(call.priority));
        setText(where, call.address || place || `Call ${call.id}`);
        setAttribute(where, "title", where.textContent);
        setText(timer, `${call.unmet.length ? "" : "✓ "}${duration(waitS)}`);
        const word = { overdue: "overdue", late: "will miss" }[standing] ?? "of";
        setText(target, standing === "partly" ? `✓ ${duration(call.arrived_s - call.received_s)}` : `${word} ${duration(targetS)}`);
        fill(chips, "span", chipsOf(call, board));
        const part = Math.min(waitS / targetS, 1).toFixed(2);
        if (bar.style.scale !== `${+part} 1`) bar.style.scale = `${part} 1`;
        setAttribute(row, "data-standing", standing);
        setAttribute(row.firstChild, "aria-current", String(picked?.call === call.id));
        return row;
      }),
    );
  }
}
