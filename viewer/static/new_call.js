// Taking a call. The draft outlasts closing the form, a reload and a change of broker.

import { AddressField } from "./address.js";
import { newId, pathOf, send } from "./api.js";
import { byId, element, onSubmit, setText, show } from "./dom.js";
import { NeedsField } from "./fields.js";
import { PRIORITIES, prioritySign } from "./format.js";
import { drafts } from "./session.js";

const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

export class NewCall {
  body = byId("new-call");
  #id;
  #tried; // what was last sent under this id
  #corrected; // the fields that have changed since it was first sent
  #isTaken; // a broker has answered
  #sending = Promise.resolve();

  constructor(page) {
    this.page = page;
    this.needs = new NeedsField(byId("new-needs"), page.city.needs);
    this.address = new AddressField(page, byId("call-place"), {
      onChange: () => this.#changed(),
      next: () => this.body.querySelector("[name=priority]:checked"),
    });
    PRIORITIES.forEach((name, index) => {
      const input = Object.assign(element("input"), { type: "radio", name: "priority", value: index + 1 });
      byId("new-priority").append(element("label", "", input, element("span", "", prioritySign(index + 1), name)));
    });
    // What is typed after the priority is notes, even if it starts with a digit.
    const { priority, notes } = this.body.elements;
    byId("new-priority").addEventListener("keydown", (event) => {
      if (!/^\S$/u.test(event.key) || event.ctrlKey || event.metaKey) return;
      const input = priority[Number(event.key) - 1];
      if (input) event.preventDefault();
      input?.click();
      notes.focus();
    });
    byId("new-priority").addEventListener("click", ({ detail }) => detail && !matchMedia("(pointer: coarse)").matches && notes.focus());
    for (const type of ["input", "change"]) this.body.addEventListener(type, () => this.#changed());
    onSubmit(this.body, () => this.#queueSend());
    byId("send-as-new").addEventListener("click", () => {
      this.#restore({ ...this.#draft, id: newId(), tried: null, corrected: [], isTaken: false });
      this.#queueSend();
    });
    byId("discard").addEventListener("click", () => {
      this.#restore({});
      page.pick(null);
    });
    this.#restore(drafts.get("new") ?? {});
  }

  get hasDraft() {
    return Boolean(this.address.text || this.body.elements.notes.value || this.#tried);
  }

  get #draft() {
    const { priority, notes } = this.body.elements;
    const sending = { id: this.#id, tried: this.#tried, corrected: this.#corrected, isTaken: this.#isTaken };
    return { ...sending, address: this.address.draft, priority: priority.value, needs: this.needs.draft, notes: notes.value };
  }

  #restore({ id = newId(), tried = null, corrected = [], isTaken, address = { text: "", place: null }, priority = "1", needs, notes = "" }) {
    [this.#id, this.#tried, this.#corrected, this.#isTaken] = [id, tried, corrected, isTaken];
    [this.address.draft, this.address.ownCall, this.needs.draft] = [address, id, needs];
    this.body.elements.priority.value = priority;
    this.body.elements.notes.value = notes;
    this.#changed();
  }

  #changed() {
    drafts.set("new", this.hasDraft || this.address.place ? this.#draft : null);
    setText(byId("take-call-label"), this.hasDraft ? "Resume call" : "New call");
    if (!this.body.hidden) this.show();
  }

  open() {
    setText(byId("detail-title"), "New call");
    if (this.address.place) this.page.reveal(this.address.place);
    this.address.box.input.focus();
  }

  /** A pin with nothing typed was a stray click. */
  close() {
    if (!this.hasDraft) this.#restore({});
  }

  onMapClick(position) {
    this.address.onMapClick(position);
  }

  show() {
    this.needs.suggest(this.page.city.usual_needs[this.body.elements.priority.value - 1]);
    this.address.show();
    const standing = this.#isTaken ? `Call ${this.#id} has been sent, but not what was typed since.` : `Call ${this.#id} may have got through.`;
    setText(byId("sent-note"), `${standing} Sending it again corrects that call.`);
    for (const id of ["sent-note", "send-as-new"]) show(byId(id), this.#tried && byId("detail").ariaBusy !== "true");
  }

  #queueSend() {
    const id = this.#id;
    this.#sending = this.#sending.then(() => id === this.#id && this.#send());
  }

  async #send() {
    const id = this.#id;
    let sent;
    const call = await this.page.act(async () => {
      if (!(await this.address.confirm())) return null;
      const { priority, notes } = this.body.elements;
      const { lat, lon } = this.address.place;
      const needs = this.needs.isTouched ? this.needs.value : undefined;
      const body = { id, lat, lon, priority: Number(priority.value), needs, address: this.address.text, notes: notes.value.trim() };
      const before = this.#tried;
      if (before) this.#corrected = Object.keys(body).filter((key) => this.#corrected.includes(key) || !same(body[key], before[key]));
      this.#tried = body;
      sent = this.#draft;
      this.#changed();
      return deliver(body, this.needs.value, this.#corrected).catch((error) => {
        if (error.status === 422 && id === this.#id) this.#tried = before; // it surely had no effect
        throw error;
      });
    });
    if (id !== this.#id) return;
    if (call && same(sent, this.#draft)) {
      this.#restore({});
      if (!this.body.hidden) this.page.pick({ call: id });
    } else {
      this.#isTaken ||= Boolean(call);
      this.#changed();
    }
  }
}

/**
 * A broker ignores a resent value that the call has had before, so a return to one is sent as an
 * edit. Any other difference is another desk's correction, and stands.
 */
async function deliver(body, needs, corrected) {
  let call = await send("POST", "calls", body);
  const isBehind = (key) => corrected.includes(key) && call[key] !== body[key];
  const change = {
    ...((isBehind("lat") || isBehind("lon")) && { lat: body.lat, lon: body.lon }),
    ...(isBehind("priority") && { priority: body.priority, needs }),
    ...(corrected.includes("needs") && !same(needs.toSorted(), call.needs.toSorted()) && { needs }),
    ...(isBehind("address") && { address: body.address }),
  };
  if (Object.keys(change).length) call = await send("PATCH", pathOf("calls", body.id), change);
  return isBehind("notes") ? send("PATCH", pathOf("calls", body.id, "details"), { notes: body.notes }) : call;
}
