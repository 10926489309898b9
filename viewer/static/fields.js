// The fields that several forms share: a search for a place, and a call's needs.

import { Refused, getJson } from "./api.js";
import { element, setAttribute, setText, show } from "./dom.js";

const TYPING_MS = 120;
const MOST_NEEDS = 100;

export const findPlaces = (text, patienceMs) => getJson("places", { q: text, limit: 7 }, patienceMs);

/**
 * A combobox over `/api/places`. Nothing is chosen until Enter or a click chooses it.
 *
 * The matches have an area of their own, whose size never changes, so that nothing moves under a click.
 */
export class PlaceBox {
  choosing = Promise.resolve(); // until the choice that Enter asked for has been made
  #places = [];
  #listedFor = null;
  #active = 0;
  #searching = Promise.resolve();
  #turn = 0;

  /**
   * `onChoose` gets a place, or null when the text has changed. `next` gives what takes the focus
   * then. While `isSettled`, the text needs no search.
   */
  constructor(box, { onChoose, next, isSettled = () => false, offered = [] }) {
    const input = (this.input = box.querySelector("input"));
    Object.assign(this, { onChoose, next, isSettled, offered, list: element("ul"), note: element("p", "note") });
    Object.assign(this.list, { id: `${input.id}-places`, role: "listbox", ariaLabel: "Places", hidden: true });
    Object.assign(input, { role: "combobox", ariaAutoComplete: "list", ariaExpanded: "false", autocomplete: "off", spellcheck: false });
    input.setAttribute("aria-controls", this.list.id);
    this.note.role = "status";
    box.append((this.area = element("div", "matches", this.note, this.list)));
    input.addEventListener("input", () => {
      onChoose(null);
      this.#searching = this.#search();
    });
    input.addEventListener("keydown", (event) => this.#press(event));
    this.list.addEventListener("mousedown", (event) => event.preventDefault()); // the input keeps the focus
  }

  /** A match that was found for an earlier, shorter text does not count. */
  get highlighted() {
    return this.#listedFor === this.input.value.trim() ? this.#places[this.#active] : undefined;
  }

  set(text) {
    this.input.value = text;
    this.close();
  }

  close() {
    this.#turn++;
    setText(this.note, "");
    this.#offer([]);
  }

  /** A flat or a floor after a comma stays. A cross street or a district is part of the match. */
  choose(place) {
    const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
    const rest = this.input.value.split(",").slice(1).filter((part) => !folded(`${place.name} ${place.near}`).includes(folded(part)));
    this.set([place.name, ...(place.kind === "position" ? [] : rest)].join(","));
    this.onChoose(place);
  }

  async chooseBest() {
    const text = this.input.value;
    await this.#listed();
    if (text === this.input.value && this.highlighted) this.choose(this.highlighted);
  }

  /** A search that failed, or whose list was closed, is made again. */
  async #listed() {
    const turn = this.#turn;
    await this.#searching;
    if (turn === this.#turn && !this.highlighted) await (this.#searching = this.#search());
  }

  async #search() {
    if (this.isSettled()) return this.close();
    const [turn, text] = [++this.#turn, this.input.value.trim()];
    await new Promise((resolve) => setTimeout(resolve, TYPING_MS));
    if (turn !== this.#turn) return;
    let found = { places: this.offered, note: "" };
    try {
      if (text) found = await findPlaces(text);
      found.note ??= found.places.length ? "" : "Nothing on the map is named like that.";
    } catch (error) {
      found = { places: [], note: error instanceof Refused ? error.message : "The search got no answer. Press Enter there to try again." };
    }
    if (turn !== this.#turn) return;
    setText(this.note, found.note);
    this.#listedFor = text;
    this.#offer(found.places);
  }

  #offer(places) {
    this.#places = places;
    const options = places.map((place, index) => {
      const about = [place.kind.replaceAll("_", " "), place.near && `near ${place.near}`].filter(Boolean).join(" ");
      const caveat = place.caveat ? element("small", "caveat", place.caveat) : null;
      const option = element("li", "", element("bdi", "", place.name), element("small", "", about), caveat);
      option.addEventListener("click", () => {
        this.choose(place);
        this.next().focus();
      });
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
    const { offsetTop, offsetHeight } = options[this.#active];
    this.area.scrollTop = offsetTop + offsetHeight - this.area.clientHeight; // never the form around it
  }

  async #press(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing || event.ctrlKey || event.metaKey) return;
    if (event.key === "Escape" && this.#places.length) {
      event.stopPropagation();
      this.close();
    } else if (event.key === "Enter") {
      event.preventDefault();
      this.choosing = this.chooseBest();
      this.next().focus(); // at once, as the next key will not wait for the search
    } else if (step) {
      event.preventDefault();
      const wasListed = this.#places.length > 0;
      await this.#listed();
      if (wasListed && this.highlighted) this.#activate(this.#active + step);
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

  /** The counts as typed, or null if none has been. */
  get draft() {
    return this.isTouched ? [...this.inputs].map(([need, input]) => [need, input.value]) : null;
  }

  set draft(counts) {
    this.isTouched = Boolean(counts);
    for (const [need, count] of counts ?? []) if (this.inputs.has(need)) this.inputs.get(need).value = count;
  }

  get value() {
    const needs = [...this.inputs].flatMap(([need, input]) => Array(input.valueAsNumber || 0).fill(need));
    if (!needs.length) throw new Error("A call needs at least one unit.");
    return needs;
  }
}
