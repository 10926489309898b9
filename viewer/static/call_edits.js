// The forms on a call's card: a note, the address and the needs. Each call keeps its own draft of them.

import { AddressField } from "./address.js";
import { newId, pathOf, send } from "./api.js";
import { ask, byId, onSubmit, show } from "./dom.js";
import { NeedsField } from "./fields.js";
import { distance, metresApart } from "./format.js";
import { drafts } from "./session.js";

export class CallEdits {
  #id = null;
  #call = null;
  #isAddressTouched = false;
  #triedNote = null; // sent again with the same id, it is added once
  #note = byId("note-form").elements.text;

  constructor(page) {
    this.page = page;
    this.needs = new NeedsField(byId("edit-needs"), page.city.needs);
    this.address = new AddressField(page, byId("move-place"), {
      next: () => byId("move-form").querySelector("button"),
      onChange: () => {
        this.#isAddressTouched = true;
        this.#keep();
        this.#showPin();
      },
    });
    for (const id of ["note-form", "needs-form"]) byId(id).addEventListener("input", () => this.#keep());
    byId("move-call").addEventListener("toggle", () => this.#showPin());
    onSubmit(byId("note-form"), () => this.#addNote());
    onSubmit(byId("needs-form"), () => this.#saveNeeds());
    onSubmit(byId("move-form"), () => this.#saveAddress());
    for (const [part, form] of [["address", "move-form"], ["needs", "needs-form"]]) {
      byId(form).querySelector("[type=button]").addEventListener("click", () => this.#revise(this.#id, { [part]: null }));
    }
  }

  open(id) {
    const { note = "", address, needs } = drafts.get(`call ${id}`) ?? {};
    if (id !== this.#id) this.#call = null;
    [this.#id, this.address.ownCall, this.needs.draft, this.#isAddressTouched] = [id, id, needs, Boolean(address)];
    if (this.#note.value !== note) this.#note.value = note;
    if (address && JSON.stringify(address) !== JSON.stringify(this.address.draft)) this.address.draft = address;
    for (const [name, isOpen] of [["move-call", address], ["change-needs", needs]]) {
      if (!isOpen && byId(name).contains(document.activeElement)) byId(name).firstElementChild.focus();
      byId(name).open = Boolean(isOpen);
    }
  }

  get onMapClick() {
    return this.#isMoving ? (position) => this.address.onMapClick(position) : null;
  }

  get #isMoving() {
    return byId("move-call").open && !byId("move-call").hidden && !byId("call-card").hidden;
  }

  show(call) {
    const { lat, lon, address: text } = (this.#call = call);
    show(byId("move-call"), call.cancelled_s === null);
    show(byId("change-needs"), call.cleared_s === null && call.cancelled_s === null);
    this.needs.suggest(call.needs);
    const standing = { text, place: { lat, lon, text } };
    if (!this.#isAddressTouched && JSON.stringify(standing) !== JSON.stringify(this.address.draft)) this.address.draft = standing;
    this.#showPin();
  }

  #showPin() {
    if (this.#isMoving) this.address.show();
    else if (!byId("call-card").hidden) this.page.pin(null);
  }

  #keep() {
    this.#store(this.#id, { note: this.#note.value, address: this.#isAddressTouched ? this.address.draft : null, needs: this.needs.draft });
  }

  #store(id, draft) {
    drafts.set(`call ${id}`, Object.values(draft).some(Boolean) ? draft : null);
  }

  /** By the time that a change has been made, another call may be on show. */
  #revise(id, parts) {
    this.#store(id, { ...drafts.get(`call ${id}`), ...parts });
    if (id === this.#id) this.open(id);
  }

  /** Text that has been typed since the draft was sent is kept. */
  #forgetSent(id, part, sent) {
    if (JSON.stringify(drafts.get(`call ${id}`)?.[part]) === JSON.stringify(sent)) this.#revise(id, { [part]: null });
  }

  async #addNote() {
    const [id, text] = [this.#id, this.#note.value];
    if (!text.trim()) return;
    if (this.#triedNote?.text !== text) this.#triedNote = { id: newId(), text };
    const note = this.#triedNote;
    await this.page.act(async () => {
      const call = await send("POST", pathOf("calls", id, "notes"), note);
      const typed = drafts.get(`call ${id}`)?.note ?? "";
      if (note === this.#triedNote) this.#triedNote = null;
      if (typed.startsWith(text)) this.#revise(id, { note: typed.slice(text.length).trimStart() });
      return call;
    });
  }

  async #saveNeeds() {
    const [id, sent] = [this.#id, this.needs.draft];
    if (await this.page.act(() => send("PUT", pathOf("calls", id, "needs"), { needs: this.needs.value }))) this.#forgetSent(id, "needs", sent);
  }

  async #saveAddress() {
    const id = this.#id;
    let sent;
    const isSaved = await this.page.act(async () => {
      if (!(await this.address.confirm({ mustMatch: true })) || id !== this.#id) return null;
      const [call, { lat, lon }, address] = [this.#call, this.address.place, this.address.text];
      const isMoved = lat !== call.lat || lon !== call.lon;
      sent = this.address.draft;
      if (isMoved && call.arrived_s !== null) {
        const text = `${call.unit} has reported reaching it. That will no longer count, and units will be sent to the new place.`;
        const title = `Move call ${id} by ${distance(metresApart(call, { lat, lon }))}?`;
        if (!(await ask({ title, text, choices: [["", "Go back"], ["yes", "Move the call", "primary"]] }))) return null;
      }
      return send("PATCH", pathOf("calls", id), isMoved ? { lat, lon, address } : { address });
    });
    if (isSaved) this.#forgetSent(id, "address", sent);
  }
}
