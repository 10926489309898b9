// One call: how it stands, and all that a dispatcher can do to it.

import { fillInCall, getJson, pathOf, send } from "./api.js";
import { CallEdits } from "./call_edits.js";
import { Keyed, arrange, ask, button, byId, element, fill, fillFacts, fillOptions, onSubmit, setAttribute, setText, show } from "./dom.js";
import { NeedsField } from "./fields.js";
import { PRIORITIES, STATE_NAMES, describeNeeds, duration, lineOf, localClock, prioritySign, stateOf, whereIs } from "./format.js";

const CAN_GO = ["idle", "on_break", "responding", "unaccepted"];
const GOING = ["unaccepted", "on_its_way"];

export class CallCard {
  body = byId("call-card");
  #id = null;
  #call = null;
  #drivesS = {};
  #choices = "";
  #isFetching = false;
  #isTiming = false;

  constructor(page) {
    this.page = page;
    this.clock = localClock(page.city);
    this.dayAndTime = localClock(page.city, { day: "numeric", month: "short" });
    this.edits = new CallEdits(page);
    this.needs = new NeedsField(byId("confirm-needs"), page.city.needs);
    this.priorities = PRIORITIES.map((name, index) => button("", () => this.#setPriority(index + 1), prioritySign(index + 1), name));
    this.notes = new Keyed(
      ({ by, time_s, text }) => element("li", "", element("small", "", `${by} ${this.clock(time_s)}`), element("bdi", "", text)),
      (row) => row.remove(),
    );
    this.undos = new Keyed(
      (order) => button("", () => this.#undoArrival(order), `Undo the arrival of ${order.unit}…`),
      (control) => control.remove(),
    );
    byId("call-priority").append(...this.priorities);
    onSubmit(byId("assign"), () => this.#assign());
    byId("hand-back").addEventListener("click", () => this.#change("POST", ["assign"], { unit: null }));
    byId("cancel-call").addEventListener("click", () => this.#cancel());
  }

  open({ call }) {
    setText(byId("detail-title"), `Call ${call}`);
    byId("call-link").href = `#call=${encodeURIComponent(call)}`;
    this.edits.open(call);
    if (call === this.#id) return;
    [this.#id, this.#call, this.#drivesS, this.#choices] = [call, null, {}, ""];
    for (const name of ["unit", "need"]) fillOptions(byId("assign").elements[name], []);
    fill(byId("story"), "li", []);
    this.body.classList.add("unknown");
  }

  get onMapClick() {
    return this.edits.onMapClick;
  }

  #change(method, parts, body) {
    return this.page.act(() => send(method, pathOf("calls", this.#id, ...parts), body));
  }

  /** If the new priority usually needs other units, the dispatcher sees them and chooses. */
  async #setPriority(priority) {
    const { needs, needs_by_priority, priority: old } = this.#call;
    const usual = needs_by_priority[priority - 1];
    if (priority === old) return;
    if (usual.toSorted().join() === needs.toSorted().join()) return void this.#change("PATCH", [], { priority, needs });
    this.needs.draft = null;
    this.needs.suggest(usual);
    const answer = await ask({
      title: `Change from P${old} to P${priority}`,
      text: `It needs ${describeNeeds(needs)} now. At P${priority} it would usually need ${describeNeeds(usual)}. A unit that is no longer needed stands down.`,
      choices: [["", "Go back"], ["keep", "Keep the old needs"], ["new", "Use these needs", "primary"]],
      withNeeds: true,
    });
    if (answer) this.page.act(() => send("PATCH", pathOf("calls", this.#id), { priority, needs: answer === "keep" ? needs : this.needs.value }));
  }

  async #assign() {
    const [call, fields] = [this.#call, byId("assign").elements];
    const [unit, need] = [this.page.board.roster.find(({ id }) => id === fields.unit.value), fields.need.value || undefined];
    const wanted = need ? [need] : [...new Set(call.unmet)];
    if (!wanted.some((one) => unit.meets.includes(one))) {
      const going = call.orders.filter((order) => GOING.includes(order.state) && wanted.includes(order.need) && order.unit !== unit.id);
      const others = going.map((order) => `${order.unit} (${order.unit_type})`).join(" or ");
      const text = `It would go in place of a unit that does.${others ? ` ${others} would be stood down.` : ""} To send both, add a need first.`;
      const title = `${unit.id} (${unit.type}) does not meet the need ${wanted.join(" or ")}`;
      if (!(await ask({ title, text, choices: [["", "Go back"], ["yes", "Assign it anyway", "danger solid"]] }))) return;
    }
    this.#change("POST", ["assign"], { unit: unit.id, need });
  }

  async #undoArrival({ unit, arrived_s }) {
    const text = "The patient will count as not reached by it, and the need goes back to the auction.";
    if (await ask({ title: `Undo the arrival of ${unit}?`, text, choices: [["", "Go back"], ["yes", "Undo the arrival", "primary"]] })) {
      this.#change("POST", ["undo-arrival"], { unit, arrived_s });
    }
  }

  async #cancel() {
    const call = this.#call;
    const going = call.orders.filter(({ state }) => GOING.includes(state)).map(({ unit }) => unit);
    const what = call.arrived_s === null ? "No unit will come." : `The crew on scene stays, but no ${describeNeeds(call.unmet)} will come.`;
    const text = `${whereIs(call)}. ${what}${going.length ? ` ${going.join(", ")} will be stood down.` : ""} This cannot be undone.`;
    const choices = [["", "Keep the call"], ["yes", "Cancel the call", "danger solid"]];
    if (await ask({ title: `Cancel the P${call.priority} call ${call.id}?`, text, choices })) this.#change("POST", ["cancel"]);
  }

  show(board) {
    const call = board.queue.find(({ id }) => id === this.#id);
    if (call) this.#showCall(call, board);
    if (!this.#isFetching) this.#fetchMore(call, board);
  }

  /** The story, the units' drives, and the call itself once it has left the queue. */
  async #fetchMore(open, { status }) {
    const [id, { time_s }] = [this.#id, status];
    this.#isFetching = true;
    // The drives come from the process that draws the map, so nothing waits for them.
    if (open?.unmet.length && this.page.canAct) this.#fetchDrives(id);
    const story = await getJson("map/story", { call: id, time_s }).catch(() => undefined);
    const closed = story && !open ? await getJson(pathOf("calls", id), this.page.asOf).catch(() => null) : null;
    this.#isFetching = false;
    if (id !== this.#id || this.body.hidden || story === undefined) return;
    this.page.scene.story = story;
    const lines = story?.lines ?? ["There is no such call at this time."];
    fill(byId("story"), "li", lines.map((line) => [line, line.startsWith(" ") ? "bid" : ""]));
    if (closed) this.#showCall(fillInCall(closed), this.page.board);
    if (!story) this.body.classList.add("unknown");
  }

  async #fetchDrives(id) {
    if (this.#isTiming) return;
    this.#isTiming = true;
    const drivesS = await getJson("map/drives", { call: id }).catch(() => ({}));
    this.#isTiming = false;
    if (id === this.#id) this.#drivesS = drivesS;
  }

  #showCall(call, { status, roster }) {
    this.#call = call;
    this.body.classList.remove("unknown");
    const after = (timeS) => timeS != null && `after ${duration(timeS - call.received_s)}`;
    const isOpen = call.cleared_s === null && call.cancelled_s === null;
    const isUnmet = isOpen && call.unmet.length > 0;
    setText(byId("call-where"), whereIs(call));
    setText(byId("call-near"), call.address && !call.near.split(" & ").every((street) => call.address.includes(street)) ? `Pinned near ${call.near}` : "");
    const disk = status.peers.length ? "no other broker confirmed a copy" : "this fleet has one broker";
    setText(byId("call-disk"), this.page.onOneDisk.has(call.id) ? `This was stored on one disk only: ${disk}.` : "");
    setAttribute(byId("call-disk"), "data-kind", status.peers.length ? "warning" : "");
    arrange(byId("call-notes"), this.notes.sync(call.note_list, (note) => JSON.stringify(note)));
    fillFacts(byId("call-facts"), [
      ["Priority", !(isOpen && this.page.canAct) && `${call.priority}, ${PRIORITIES[call.priority - 1].toLowerCase()}`],
      ["Received", this.dayAndTime(call.received_s)],
      ["Waiting", isOpen && call.arrived_s === null && `${duration(status.time_s - call.received_s)}, ${call.timing}`],
      ["Needs", describeNeeds(call.needs)],
      ["Reached", after(call.arrived_s)],
      ["Hospital", call.hospital],
      ["Cleared", after(call.cleared_s)],
      ["Cancelled", after(call.cancelled_s)],
    ]);
    const lacking = isOpen && call.unassigned.length ? [[`No unit yet: ${describeNeeds(call.unassigned)}`, "no_unit"]] : [];
    fill(byId("call-orders"), "li", [...lacking, ...call.orders.map(lineOf).reverse()]);
    fill(byId("call-overrides"), "li", isUnmet ? call.overrides.map(lineOf) : []);
    const undoable = call.orders.filter((order) => order.arrived_s !== null && !order.hospital && call.cancelled_s === null);
    arrange(byId("call-undos"), this.undos.sync(undoable, ({ unit, arrived_s }) => `${unit} ${arrived_s}`));
    this.priorities.forEach((control, index) => setAttribute(control, "aria-pressed", String(call.priority === index + 1)));
    for (const id of ["assign", "cancel-call"]) show(byId(id), isUnmet);
    show(byId("call-priority"), isOpen);
    show(byId("hand-back"), call.overrides.length);
    this.#offerUnits(call, roster);
    this.edits.show(call);
  }

  /** Units that can go and that meet a need come first, the nearest at the top. A list in use is left alone. */
  #offerUnits(call, roster) {
    const { unit, need } = byId("assign").elements;
    const needs = [...new Set(call.unmet)];
    show(byId("assign-need-label"), needs.length > 1);
    if (unit.length && [unit, need].includes(document.activeElement)) return;
    const fits = (one) => needs.some((name) => one.meets.includes(name));
    const rank = (one) => (CAN_GO.includes(stateOf(one)) ? 0 : 2e6) + (fits(one) ? 0 : 1e6) + (this.#drivesS[one.id] ?? 1e5);
    const units = roster.toSorted((a, b) => rank(a) - rank(b)).map((one) => {
      const drive = one.id in this.#drivesS && `${duration(this.#drivesS[one.id])} to drive`;
      const doing = one.call === call.id ? "On this call" : STATE_NAMES[stateOf(one)];
      const name = one.type && one.type !== "ambulance" ? `${one.id} (${one.type})` : one.id;
      return [one.id, [name, !fits(one) && `not ${needs.join(" or ")}`, doing, drive].filter(Boolean).join(" · ")];
    });
    const choices = JSON.stringify([needs, units]);
    if (choices === this.#choices) return;
    this.#choices = choices;
    fillOptions(need, [["", "Whichever the unit fits best"], ...needs.map((name) => [name, name])]);
    fillOptions(unit, [["", "Nearest first…"], ...units]);
  }
}
