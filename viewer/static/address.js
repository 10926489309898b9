// A call's address and its pin. They are sent together only if they agree, or the dispatcher says so.

import { ask, element, setAttribute, setText } from "./dom.js";
import { PlaceBox, findPlaces } from "./fields.js";
import { distance, metresApart } from "./format.js";

const SAME_PLACE_M = 150;
const SAME_STREET_M = 2000;
const SAME_INCIDENT_M = 200;
const CHECK_PATIENCE_MS = 3000;

export class AddressField {
  /** `lat`, `lon`, and the `text` that they were last known to go with. A match also has its `name`. */
  place = null;
  ownCall = null; // its id
  #note = element("p", "note position");

  /** `next` takes the focus once the place is settled. */
  constructor(page, box, { onChange, next }) {
    Object.assign(this, { page, onChange, next });
    this.#note.role = "status";
    this.box = new PlaceBox(box, {
      next,
      isSettled: () => this.#isOnlyAddedTo && this.place.kind !== "street",
      onChoose: (place) => {
        // Deleting a match's name drops the match, or a crew could be sent to the earlier address.
        if (place || (this.place?.name && !this.#isOnlyAddedTo)) this.#pin(place);
        else onChange();
        if (place) page.reveal(place, 16);
      },
    });
    this.box.area.prepend(this.#note);
  }

  get text() {
    return this.box.input.value.trim();
  }

  /** Only an addition such as ", flat 3" keeps the place. Words straight after a street may be a number or a cross street. */
  get #isOnlyAddedTo() {
    const { name, kind } = this.place ?? {};
    if (!name || !this.text.includes(name)) return false;
    return kind === "street" ? this.text === name || this.text.startsWith(`${name},`) : true;
  }

  get draft() {
    return { text: this.box.input.value, place: this.place };
  }

  set draft({ text, place }) {
    this.box.set(text);
    this.place = place;
  }

  onMapClick({ lat, lon }) {
    this.box.close();
    this.#pin({ lat, lon });
    this.next().focus();
  }

  #pin(place) {
    this.place = place && { ...place, text: this.text };
    this.onChange();
  }

  show() {
    const { place } = this;
    const twin = place && this.page.board.queue.find((call) => call.id !== this.ownCall && metresApart(call, place) < SAME_INCIDENT_M);
    const warnings = [place?.caveat && `${place.caveat} Click the map to move the pin.`, twin && `Call ${twin.id} is open close by. Is this the same?`].filter(Boolean);
    const where = place && (place.name ? `at ${place.name}` : "at the spot shown on the map");
    setText(this.#note, [place ? `Pinned ${where}.` : "Choose a match, or click the map.", ...warnings].join(" "));
    setAttribute(this.#note, "data-kind", warnings.length ? "warning" : "");
    this.page.pin(place);
  }

  /**
   * Resolves to whether `place` may be sent, or throws why not. With `mustMatch`, new words that
   * name no place are asked about too.
   */
  async confirm({ mustMatch = false } = {}) {
    const shown = this.box.highlighted;
    await this.box.choosing;
    if (!this.place) return this.#pinBest(shown);
    const { place, text } = this;
    if (!text || text === place.text || this.box.isSettled()) return true;
    const { places } = await findPlaces(text, CHECK_PATIENCE_MS).catch(() => ({ places: [] }));
    const [best] = places;
    const agrees = (match) => match.name === best.name && metresApart(match, place) < (match.kind === "street" ? SAME_STREET_M : SAME_PLACE_M);
    if (best ? places.some(agrees) : !mustMatch || (place.text && text.includes(place.text))) return true;
    const answer = await ask({
      title: best ? "The address and the pin differ" : "The address is not on the map",
      text: best ? `${best.name} is ${distance(metresApart(best, place))} from the pin. Units drive to the pin.` : "Units drive to the pin, which has not moved. To move it, go back and click the map.",
      choices: [["", "Go back"], ["pin", "Keep the pin"], ...(best ? [["address", "Use the address", "primary"]] : [])],
    });
    if (answer === "address") this.box.choose(best);
    else if (answer) this.#pin(place);
    return Boolean(answer);
  }

  /** The dispatcher must confirm a match, unless it is certain and was highlighted on the screen. */
  async #pinBest(shown) {
    if (shown) this.box.choose(shown);
    else if (this.text) await this.box.chooseBest();
    if (shown && !shown.caveat) return true;
    if (this.place) throw new Error(`Not sent yet. Check the pin at ${this.place.name}, and send again.`);
    this.box.input.focus();
    throw new Error("The call has no position yet. Choose a match, or click the map.");
  }
}
