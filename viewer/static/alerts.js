// The bar of alerts. It calls for attention until a dispatcher acknowledges.

import { pathOf, send } from "./api.js";
import { Attention } from "./attention.js";
import { Keyed, arrange, button, byId, element, setAttribute, setText, show } from "./dom.js";
import { localClock } from "./format.js";

const READING_MS = 800;

export class Alerts {
  #alerts = [];
  #shown = null;
  #displacedMs = -Infinity; // a click that was meant for one alert must not land on the next
  #ownSeen = new Set();

  constructor(page) {
    this.page = page;
    this.attention = page.city.playback ? null : new Attention();
    const clock = localClock(page.city);
    this.rows = new Keyed(
      (alert) => {
        const [text, done] = [element("span"), button("acts", () => this.#acknowledge([alert]), "Acknowledge")];
        return { text, done, row: element("li", "", element("time", "", clock(alert.raised_s)), text, done) };
      },
      ({ row }) => row.remove(),
    );
    byId("acknowledge").addEventListener("click", () => this.#isReadable && this.#acknowledge([this.#shown]));
    byId("acknowledge-all").addEventListener("click", () => this.#acknowledge(this.#alerts.filter((one) => !one.acknowledged_by)));
    byId("alert-show").addEventListener("click", () => {
      const { call, unit } = this.#shown;
      page.pick(call ? { call } : { unit }, true);
    });
  }

  get #isReadable() {
    return performance.now() - this.#displacedMs > READING_MS;
  }

  #acknowledge(alerts) {
    if (alerts[0]?.isOwn) this.#ownSeen.add(alerts[0].id);
    else this.page.act(() => Promise.all(alerts.map(({ id }) => send("POST", pathOf("alerts", id, "acknowledge")))));
  }

  /**
   * `alerts` are in the broker's order, and the bar shows the first. `own` are the page's: each has an
   * `id` and a `text`, and one that `isCut` comes before the broker's, which are then out of date.
   */
  show(alerts, own) {
    this.#alerts = alerts;
    const ours = own.map((one) => ({ ...one, isOwn: true, acknowledged_by: one.isCalm || this.#ownSeen.has(one.id) }));
    const cut = ours.find(({ isCut }) => isCut);
    const fresh = (cut ? [cut] : [...alerts, ...ours]).filter((alert) => !alert.acknowledged_by);
    const shown = cut ?? fresh[0] ?? alerts[0];
    if (shown?.id !== this.#shown?.id && fresh.some(({ id }) => id === this.#shown?.id)) this.#displacedMs = performance.now();
    this.#shown = shown;
    const alike = fresh.filter(({ kind, ended_s }) => kind && kind === shown.kind && !ended_s === !shown.ended_s).length - 1;
    setAttribute(byId("alert-bar"), "data-level", fresh.length ? "loud" : shown ? "known" : "");
    setText(byId("alarm"), shown ? `${textOf(shown)}${alike > 0 ? ` And ${alike} more like it.` : ""}` : "");
    show(byId("idea"), !shown);
    show(byId("alert-show"), shown?.call || shown?.unit);
    show(byId("acknowledge"), fresh.length && (shown.isOwn || this.page.canAct));
    setAttribute(byId("acknowledge"), "aria-disabled", String(!this.#isReadable));
    show(byId("all-alerts"), alerts.length > 1 && !cut);
    setText(byId("alert-count"), fresh.length ? `${fresh.length} new` : `All ${alerts.length}`);
    const rows = this.rows.sync(alerts, ({ id }) => id).map(({ text, done, row }, index) => {
      setText(text, textOf(alerts[index]));
      show(done, !alerts[index].acknowledged_by);
      return row;
    });
    arrange(byId("alerts"), rows);
    const title = `${fresh.length ? `(${cut ? "!" : fresh.length}) ` : ""}${this.page.city.name} · Ambuswarm`;
    if (document.title !== title) document.title = title;
    this.attention?.call(fresh);
  }
}

function textOf({ isOwn, text, ended_s, acknowledged_by }) {
  if (isOwn) return text;
  return `${ended_s == null ? "" : "Over: "}${text}${acknowledged_by ? ` Acknowledged by ${acknowledged_by}.` : ""}`;
}
