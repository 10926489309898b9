// One call: how it stands, and all that a dispatcher can do to it.

import { getJson, pathOf, send } from "./api.js";
import { button, byId, fill, fillFacts, fillOptions, onSubmit, setAttribute, setText, show } from "./dom.js";
import { NeedsField } from "./fields.js";
import { PRIORITIES, STATE_NAMES, describeNeeds, describeOrder, describeOverride, duration, localClock, prioritySign, stateOf } from "./format.js";

const CAN_GO = ["idle", "on_break", "responding", "unaccepted"];

function confirm(title, text, verb) {
  const dialog = byId("confirm");
  setText(byId("confirm-title"), title);
  setText(byId("confirm-text"), text);
  setText(byId("confirm-yes"), verb);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

export class CallCard {
  body = byId("call-card");
  #id = null;
  #call = null;
  #drivesS = {};
  #choices = "";
  #edited = new Set();
  #isFetching = false;
  #isTiming = false;

  constructor(page) {
    this.page = page;
    this.clock = localClock(page.city);
    this.needs = new NeedsField(byId("edit-needs"), page.city.needs);
    this.priorities = PRIORITIES.map((name, index) =>
      button("", () => this.#change("PATCH", [], { priority: index + 1 }), prioritySign(index + 1), name),
    );
    byId("call-priority").append(...this.priorities);
    const { unit, need } = byId("assign").elements;
    onSubmit(byId("assign"), () => this.#change("POST", ["assign"], { unit: unit.value, need: need.value || undefined }));
    byId("hand-back").addEventListener("click", () => this.#change("POST", ["assign"], { unit: null }));
    byId("edit-form").addEventListener("input", ({ target }) => target.name && this.#edited.add(target.name));
    onSubmit(byId("edit-form"), () => this.#save());
    byId("cancel-call").addEventListener("click", () => this.#cancel());
  }

  open({ call }) {
    setText(byId("detail-title"), `Call ${call}`);
    if (call === this.#id) return; // with what was typed
    [this.#id, this.#call, this.#drivesS, this.#choices] = [call, null, {}, ""];
    this.#forgetEdits();
    for (const name of ["unit", "need"]) fillOptions(byId("assign").elements[name], []);
    fill(byId("story"), "li", []);
    this.body.classList.add("unknown");
  }

  #change(method, parts, body) {
    return this.page.act(() => send(method, pathOf("calls", this.#id, ...parts), body));
  }

  async #save() {
    const [id, fields] = [this.#id, byId("edit-form").elements];
    const details = Object.fromEntries([...this.#edited].map((name) => [name, fields[name].value.trim()]));
    const isSaved = await this.page.act(async () => {
      if (this.needs.isTouched) await send("PUT", pathOf("calls", id, "needs"), { needs: this.needs.value });
      if (Object.keys(details).length) await send("PATCH", pathOf("calls", id, "details"), details);
    });
    if (!isSaved || id !== this.#id) return;
    if (byId("edit-form").contains(document.activeElement)) byId("edit-call").firstElementChild.focus();
    this.#forgetEdits();
  }

  #forgetEdits() {
    this.#edited.clear();
    this.needs.isTouched = false;
    byId("edit-call").open = false;
  }

  async #cancel() {
    const call = this.#call;
    const going = call.orders.filter(({ state }) => ["unaccepted", "on_its_way"].includes(state)).map(({ unit }) => unit);
    const what = call.arrived_s === null ? "No unit will come." : `The crew on scene stays, but no ${describeNeeds(call.unmet)} will come.`;
    const where = call.address || this.page.whereIs(call);
    const text = `${where ? `${where}. ` : ""}${what}${going.length ? ` ${going.join(", ")} will be stood down.` : ""} This cannot be undone.`;
    if (await confirm(`Cancel the P${call.priority} call ${call.id}?`, text, "Cancel the call")) {
      this.page.act(() => send("POST", pathOf("calls", call.id, "cancel")));
    }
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
    const closed = story && !open ? await getJson(pathOf("calls", id), this.page.city.playback ? { time_s } : {}).catch(() => null) : null;
    this.#isFetching = false;
    if (id !== this.#id || this.body.hidden || story === undefined) return;
    this.page.scene.story = story;
    const lines = story?.lines ?? ["There is no such call at this time."];
    fill(byId("story"), "li", lines.map((line) => [line, line.startsWith(" ") ? "bid" : ""]));
    if (closed) this.#showCall(closed, this.page.board);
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
    const leftS = call.due_s - status.time_s;
    const near = this.page.whereIs(call);
    setText(byId("call-where"), call.address || (near ? `Near ${near}` : `${call.lat.toFixed(5)}, ${call.lon.toFixed(5)}`));
    setText(byId("call-notes"), call.notes);
    fillFacts(byId("call-facts"), [
      ["Priority", !(isUnmet && this.page.canAct) && `${call.priority}, ${PRIORITIES[call.priority - 1].toLowerCase()}`],
      ["Received", this.clock(call.received_s)],
      ["Target", isOpen && call.arrived_s === null && (leftS < 0 ? `missed by ${duration(-leftS)}` : `${duration(leftS)} left`)],
      ["Needs", describeNeeds(call.needs)],
      ["Reached", after(call.arrived_s)],
      ["Hospital", call.hospital],
      ["Cleared", after(call.cleared_s)],
      ["Cancelled", after(call.cancelled_s)],
    ]);
    const lacking = isOpen && call.unassigned.length ? [[`No unit yet: ${describeNeeds(call.unassigned)}`, "no_unit"]] : [];
    fill(byId("call-orders"), "li", [...lacking, ...call.orders.map((order) => describeOrder(order, status.time_s)).reverse()]);
    fill(byId("call-overrides"), "li", call.overrides.map(describeOverride));
    this.priorities.forEach((control, index) => setAttribute(control, "aria-pressed", String(call.priority === index + 1)));
    for (const id of ["call-priority", "assign", "cancel-call"]) show(byId(id), isUnmet);
    show(byId("edit-call"), isOpen);
    show(byId("hand-back"), call.overrides.length);
    this.#offerUnits(call, roster);
    this.needs.suggest(call.needs);
    for (const name of ["address", "notes"]) {
      const field = byId("edit-form").elements[name];
      if (!this.#edited.has(name) && field.value !== call[name]) field.value = call[name];
    }
  }

  /** Those that can go come first, the nearest at the top. A list in use is left alone. */
  #offerUnits(call, roster) {
    const { unit, need } = byId("assign").elements;
    const needs = [...new Set(call.unmet)];
    show(byId("assign-need-label"), needs.length > 1);
    if (unit.length && [unit, need].includes(document.activeElement)) return;
    const rank = (one) => (CAN_GO.includes(stateOf(one)) ? 0 : 1e6) + (this.#drivesS[one.id] ?? 1e5);
    const units = roster.toSorted((a, b) => rank(a) - rank(b)).map((one) => {
      const drive = one.id in this.#drivesS && `${duration(this.#drivesS[one.id])} to drive`;
      const doing = one.call === call.id ? "On this call" : STATE_NAMES[stateOf(one)];
      return [one.id, [one.id, one.type !== "ambulance" && one.type, doing, drive].filter(Boolean).join(" · ")];
    });
    const choices = JSON.stringify([needs, units]);
    if (choices === this.#choices) return;
    this.#choices = choices;
    fillOptions(need, [["", "Whichever the unit fits best"], ...needs.map((name) => [name, name])]);
    fillOptions(unit, [["", "Nearest first…"], ...units]);
  }
}
