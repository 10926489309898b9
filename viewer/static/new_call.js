// Taking a call. Closing the form keeps the draft.

import { newId, pathOf, send } from "./api.js";
import { byId, element, onSubmit, setAttribute, setText } from "./dom.js";
import { NeedsField, PlaceBox } from "./fields.js";
import { PRIORITIES, prioritySign } from "./format.js";

const SAME_INCIDENT_M = 200;

export class NewCall {
  body = byId("new-call");
  #id = newId();
  #place = null; // with `isByHand` if the map was clicked

  constructor(page) {
    this.page = page;
    this.needs = new NeedsField(byId("new-needs"), page.city.needs);
    this.address = new PlaceBox(byId("call-place"), (place) => {
      // Typing undoes a search's choice, lest a crew be sent to the address before.
      if (place || !this.#place?.isByHand) this.#setPlace(place);
      if (!place) return;
      page.reveal(place, 16);
      this.body.querySelector("[name=priority]:checked").focus();
    });
    PRIORITIES.forEach((name, index) => {
      const input = Object.assign(element("input"), { type: "radio", name: "priority", value: index + 1, defaultChecked: !index });
      byId("new-priority").append(element("label", "", input, element("span", "", prioritySign(index + 1), name)));
    });
    byId("new-priority").addEventListener("keydown", ({ key }) => {
      const input = this.body.elements.priority[Number(key) - 1];
      input?.click();
      input?.focus();
    });
    this.body.addEventListener("input", () => this.show());
    onSubmit(this.body, () => this.#send());
    byId("discard").addEventListener("click", () => {
      this.#clear();
      page.pick(null);
    });
  }

  get hasDraft() {
    return Boolean(this.#place || this.address.input.value || this.body.elements.notes.value);
  }

  open() {
    setText(byId("detail-title"), "New call");
    this.page.pin(this.#place);
    if (this.#place) this.page.reveal(this.#place);
    this.address.input.focus();
  }

  onMapClick({ lat, lon }) {
    this.#setPlace({ lat, lon, isByHand: true });
    this.body.querySelector("[name=priority]:checked").focus();
  }

  #setPlace(place) {
    this.#place = place;
    this.page.pin(place);
    this.show();
  }

  show() {
    const { priority } = this.body.elements;
    const place = this.#place;
    this.needs.suggest(this.page.city.usual_needs[priority.value - 1]);
    setText(byId("take-call-label"), this.hasDraft ? "Resume call" : "New call");
    const twin = place && this.page.board.queue.find((call) => L.latLng(call.lat, call.lon).distanceTo([place.lat, place.lon]) < SAME_INCIDENT_M);
    const warnings = [place?.caveat && `${place.caveat} Click the map to move the pin.`, twin && `Call ${twin.id} is open close by. Is this the same?`].filter(Boolean);
    const plain = place ? `Pinned at ${place.lat.toFixed(5)}, ${place.lon.toFixed(5)}.` : "Choose a match, or click the map.";
    setText(byId("call-position"), warnings.join(" ") || plain);
    setAttribute(byId("call-position"), "data-kind", warnings.length ? "warning" : "");
  }

  async #send() {
    const { priority, notes } = this.body.elements;
    const id = this.#id;
    const isSent = await this.page.act(async () => {
      if (!this.#place) {
        this.address.input.focus();
        throw new Error("The call has no position yet. Choose a match, or click the map.");
      }
      const { lat, lon } = this.#place;
      const needs = this.needs.isTouched ? this.needs.value : undefined;
      const details = { address: this.address.input.value.trim(), notes: notes.value.trim() };
      const call = await send("POST", "calls", { id, lat, lon, priority: Number(priority.value), needs, ...details }).catch((error) => {
        throw /from the nearest road/.test(error.message) ? new Error("No road is near the pin. Click closer to the streets.") : error;
      });
      // An earlier try, whose answer was lost, may have got through with less.
      if (call.address !== details.address || call.notes !== details.notes) await send("PATCH", pathOf("calls", id, "details"), details);
    });
    if (!isSent || id !== this.#id) return;
    this.#clear();
    if (!this.body.hidden) this.page.pick({ call: id });
  }

  #clear() {
    this.#id = newId();
    this.body.reset();
    this.address.set("");
    this.needs.isTouched = false;
    this.#setPlace(null);
  }
}
