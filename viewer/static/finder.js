// Finding any call, however old, by its id, address, unit or time. A replay searches the whole run.

import { getJson } from "./api.js";
import { byId, element, onSubmit, setText, show } from "./dom.js";
import { duration, localClock, prioritySign, whereIs } from "./format.js";

const PAGE = 50;
const TYPING_MS = 200;

export class Finder {
  body = byId("find-card");
  #limit = PAGE;
  #turn = 0;

  constructor(page) {
    this.page = page;
    this.clock = localClock(page.city, { second: undefined, day: "numeric", month: "short", year: "numeric" });
    Object.assign(byId("find-order"), { hidden: !page.city.playback, disabled: !page.city.playback });
    this.body.addEventListener("input", () => this.#search(PAGE, TYPING_MS));
    onSubmit(this.body, () => this.#search(PAGE));
    byId("find-more").addEventListener("click", () => this.#search(this.#limit + PAGE));
  }

  open() {
    setText(byId("detail-title"), "Find a call");
    this.body.elements.q.focus();
    this.#search(this.#limit);
  }

  show() {}

  async #search(limit, afterMs = 0) {
    const turn = ++this.#turn;
    await new Promise((resolve) => setTimeout(resolve, afterMs));
    if (turn !== this.#turn) return;
    const query = { ...Object.fromEntries(new FormData(this.body)), limit, ...this.page.atEnd };
    const found = await getJson("calls", query).catch((error) => error);
    if (turn !== this.#turn) return;
    const calls = Array.isArray(found) ? found : [];
    const failure = found.status ? found.message : "The search got no answer. Press Enter to try again.";
    this.#limit = limit;
    setText(byId("find-note"), calls !== found ? failure : calls.length ? "" : "No call matches.");
    show(byId("find-more"), calls.length === limit);
    byId("found").replaceChildren(...calls.map((call) => element("li", "", this.#link(call))));
  }

  #link(call) {
    const units = new Set(call.orders.map(({ unit }) => unit));
    const outcome = call.arrived_s === null ? call.state : `${call.state}, response ${duration(call.arrived_s - call.received_s)}`;
    const about = [call.id, this.clock(call.received_s), outcome, ...units].join(" · ");
    const link = element("a", "", prioritySign(call.priority), element("bdi", "", whereIs(call)), element("small", "", about));
    return Object.assign(link, { href: `#call=${encodeURIComponent(call.id)}` });
  }
}
