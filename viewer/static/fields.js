// The fields that several forms share: a search for a place, and a call's needs.

import { Refused, getJson } from "./api.js";
import { element, setAttribute, setText, show } from "./dom.js";

const TYPING_MS = 120;
const MOST_NEEDS = 100;

/** A combobox over `/api/places`. Nothing is chosen until Enter or a click chooses it. */
export class PlaceBox {
  #places = [];
  #active = 0;
  #searching = Promise.resolve();
  #turn = 0;

  /** `onChoose` gets a place, or null when the text no longer names one. */
  constructor(box, onChoose, { offered = [] } = {}) {
    const input = (this.input = box.querySelector("input"));
    Object.assign(this, { onChoose, offered, list: element("ul"), note: element("p", "note") });
    Object.assign(this.list, { id: `${input.id}-places`, role: "listbox", ariaLabel: "Places", hidden: true });
    Object.assign(input, { role: "combobox", ariaAutoComplete: "list", ariaExpanded: "false", autocomplete: "off", spellcheck: false });
    input.setAttribute("aria-controls", this.list.id);
    this.note.role = "status";
    box.append(this.list, this.note);
    input.addEventListener("input", () => {
      onChoose(null);
      this.#searching = this.#search();
    });
    input.addEventListener("keydown", (event) => this.#press(event));
    input.addEventListener("blur", () => this.#close());
    this.list.addEventListener("mousedown", (event) => event.preventDefault()); // the input keeps the focus
  }

  set(text) {
    this.input.value = text;
    setText(this.note, "");
    this.#close();
  }

  async #search() {
    const [turn, text] = [++this.#turn, this.input.value.trim()];
    await new Promise((resolve) => setTimeout(resolve, TYPING_MS));
    if (turn !== this.#turn) return;
    let found = { places: this.offered, note: "" };
    try {
      if (text) found = await getJson("places", { q: text, limit: 7 });
      found.note ??= found.places.length ? "" : "Nothing on the map is named like that.";
    } catch (error) {
      found = { places: [], note: error instanceof Refused ? error.message : "The search got no answer. Press Enter to try again." };
    }
    if (turn !== this.#turn) return;
    setText(this.note, found.note);
    this.#offer(found.places);
  }

  #offer(places) {
    this.#places = places;
    const options = places.map((place, index) => {
      const about = [place.kind.replaceAll("_", " "), place.near && `near ${place.near}`].filter(Boolean).join(" ");
      const caveat = place.caveat ? element("small", "caveat", place.caveat) : null;
      const option = element("li", "", element("bdi", "", place.name), element("small", "", about), caveat);
      option.addEventListener("click", () => this.#choose(place));
      return Object.assign(option, { id: `${this.list.id}-${index}`, role: "option" });
    });
    this.list.replaceChildren(...options);
    show(this.list, places.length);
    setAttribute(this.input, "aria-expanded", String(places.length > 0));
    this.#activate(0);
  }

  #activate(index) {
    const options = [...this.list.children];
    this.#active = (index + options.length) % options.length;
    options.forEach((option, at) => (option.ariaSelected = String(at === this.#active)));
    if (!options.length) return this.input.removeAttribute("aria-activedescendant");
    this.input.setAttribute("aria-activedescendant", options[this.#active].id);
    options[this.#active].scrollIntoView({ block: "nearest" });
  }

  #close() {
    this.#turn++;
    this.#offer([]);
  }

  #choose(place) {
    this.set(place.name);
    this.onChoose(place);
  }

  async #press(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing || event.ctrlKey || event.metaKey) return;
    if (event.key === "Escape" && this.#places.length) {
      event.stopPropagation();
      this.#close();
    } else if (step || event.key === "Enter") {
      event.preventDefault();
      const text = this.input.value;
      await this.#searching; // what is listed may be for fewer letters
      if (text !== this.input.value) return;
      if (!this.#places.length) this.#searching = this.#search();
      else if (step) this.#activate(this.#active + step);
      else this.#choose(this.#places[this.#active]);
    }
  }
}

/** How many units of each need. */
export class NeedsField {
  isTouched = false;

  constructor(fieldset, needs) {
    this.inputs = new Map(needs.map((need) => [need, Object.assign(element("input"), { type: "number", min: 0, max: MOST_NEEDS })]));
    for (const [need, input] of this.inputs) {
      fieldset.append(element("label", "", element("bdi", "", need === "ambulance" && needs.length > 1 ? "Any ambulance" : need), input));
      input.addEventListener("focus", () => input.select());
    }
    fieldset.addEventListener("input", () => (this.isTouched = true));
  }

  /** What the dispatcher has typed is left alone. */
  suggest(needs) {
    if (this.isTouched) return;
    for (const [need, input] of this.inputs) {
      const count = String(needs.filter((other) => other === need).length);
      if (input.value !== count) input.value = count;
    }
  }

  get value() {
    const needs = [...this.inputs].flatMap(([need, input]) => Array(input.valueAsNumber || 0).fill(need));
    if (!needs.length) throw new Error("A call needs at least one unit.");
    return needs;
  }
}
