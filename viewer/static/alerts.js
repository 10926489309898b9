// The bar of alerts, and its sound. Both go on until a dispatcher acknowledges.

import { pathOf, send } from "./api.js";
import { Keyed, arrange, button, byId, element, setAttribute, setText, show } from "./dom.js";
import { localClock } from "./format.js";

const GRAVEST_FIRST = ["cut_off", "overdue", "unaccepted", "override_refused", "no_free_unit", "unit_lost"];
const SOUND_EVERY_MS = 2500;

const gravity = ({ kind }) => (GRAVEST_FIRST.includes(kind) ? GRAVEST_FIRST.indexOf(kind) : GRAVEST_FIRST.length);

/** A browser allows sound only after the first click or key press. */
class Sounder {
  #context = null;
  #isMuted = false;
  #soundedMs = -Infinity;

  constructor() {
    const unlock = () => {
      if (navigator.userActivation?.hasBeenActive === false) return;
      this.#context ??= Object.assign(new AudioContext(), { onstatechange: () => this.#label() });
      this.#context.resume();
      this.#label();
    };
    byId("sound").addEventListener("click", () => (this.#isMuted = this.#isOn));
    for (const type of ["click", "keyup"]) addEventListener(type, unlock);
    this.#label();
  }

  get #isOn() {
    return this.#context?.state === "running" && !this.#isMuted;
  }

  #label() {
    setText(byId("sound"), this.#isOn ? "Sound on" : "Sound is off");
    byId("sound").classList.toggle("off", !this.#isOn);
  }

  sound() {
    if (!this.#isOn || performance.now() - this.#soundedMs < SOUND_EVERY_MS) return;
    this.#soundedMs = performance.now();
    const context = this.#context;
    [880, 660, 880].forEach((frequency, index) => {
      const startS = context.currentTime + 0.2 * index;
      const [tone, volume] = [new OscillatorNode(context, { frequency, type: "triangle" }), new GainNode(context)];
      volume.gain.setValueAtTime(0.4, startS).exponentialRampToValueAtTime(0.01, startS + 0.19);
      tone.connect(volume).connect(context.destination);
      tone.start(startS);
      tone.stop(startS + 0.19);
    });
  }
}

export class Alerts {
  #alerts = [];
  #shown = null; // it stays until it is acknowledged, so that no click lands on one that was never read
  #isCutKnown = false;

  constructor(page) {
    this.page = page;
    this.sounder = page.city.playback ? null : new Sounder();
    show(byId("sound"), this.sounder);
    const clock = localClock(page.city);
    this.rows = new Keyed(
      (alert) => {
        const [text, done] = [element("span"), button("acts", () => this.#acknowledge([alert]), "Acknowledge")];
        return { text, done, row: element("li", "", element("time", "", clock(alert.raised_s)), text, done) };
      },
      ({ row }) => row.remove(),
    );
    byId("acknowledge").addEventListener("click", () => this.#acknowledge([this.#shown]));
    byId("acknowledge-all").addEventListener("click", () => this.#acknowledge(this.#alerts.filter((one) => !one.acknowledged_by)));
    byId("alert-show").addEventListener("click", () => {
      const { call, unit } = this.#shown;
      page.pick(call ? { call } : { unit }, true);
    });
  }

  #acknowledge(alerts) {
    if (alerts[0]?.kind === "cut_off") this.#isCutKnown = true;
    else this.page.act(() => Promise.all(alerts.map(({ id }) => send("POST", pathOf("alerts", id, "acknowledge")))));
  }

  /** `cut` is the page's own alert, while no broker answers: its `text`, and whether it `isCalm`. */
  show(alerts, cut) {
    this.#alerts = alerts.toSorted((a, b) => Boolean(a.acknowledged_by) - Boolean(b.acknowledged_by) || gravity(a) - gravity(b));
    this.#isCutKnown &&= Boolean(cut);
    const fresh = this.#alerts.filter((alert) => !alert.acknowledged_by);
    const own = cut && { kind: "cut_off", text: cut.text, acknowledged_by: this.#isCutKnown || cut.isCalm };
    const shown = (this.#shown = own ?? fresh.find(({ id }) => id === this.#shown?.id) ?? this.#alerts[0]);
    const isLoud = Boolean(shown) && !shown.acknowledged_by;
    setAttribute(byId("alert-bar"), "data-level", isLoud ? "loud" : shown ? "known" : "");
    setText(byId("alarm"), shown ? textOf(shown) : "");
    show(byId("idea"), !shown);
    show(byId("alert-show"), shown?.call || shown?.unit);
    show(byId("acknowledge"), isLoud && (own || this.page.canAct));
    show(byId("all-alerts"), alerts.length > 1 && !cut);
    setText(byId("alert-count"), fresh.length ? `${fresh.length} new` : `All ${alerts.length}`);
    const rows = this.rows.sync(this.#alerts, ({ id }) => id).map(({ text, done, row }, index) => {
      setText(text, textOf(this.#alerts[index]));
      show(done, !this.#alerts[index].acknowledged_by);
      return row;
    });
    arrange(byId("alerts"), rows);
    const title = `${isLoud ? `(${cut ? "!" : fresh.length}) ` : ""}${this.page.city.name} · Ambuswarm`;
    if (document.title !== title) document.title = title;
    if (isLoud) this.sounder?.sound();
  }
}

function textOf({ kind, text, ended_s, acknowledged_by }) {
  if (kind === "cut_off") return text;
  return `${ended_s == null ? "" : "Over: "}${text}${acknowledged_by ? ` Acknowledged by ${acknowledged_by}.` : ""}`;
}
