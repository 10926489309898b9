// The parts of the page, what is picked, and the keys.

import { Alerts } from "./alerts.js";
import { getJson, pathOf } from "./api.js";
import { CallCard } from "./call_card.js";
import { byId, element, fillOptions, setAttribute, setText, show } from "./dom.js";
import { Finder } from "./finder.js";
import { Legend } from "./legend.js";
import { Scene, makeMap } from "./map.js";
import { marker, stackAs } from "./markers.js";
import { NewCall } from "./new_call.js";
import { NoticeList, RoadsCard } from "./notices.js";
import { CellColours } from "./palette.js";
import { EventList, Figures } from "./panel.js";
import { LiveClock, Playback } from "./playback.js";
import { Queue } from "./queue.js";
import { Roster } from "./roster.js";
import { setWanted, wanted } from "./session.js";
import { UnitCard } from "./unit_card.js";

const IDEAS = {
  live: "The units auction each call among their neighbours, and any choice of yours overrides them.",
  swarm: "No computer is in charge. Each unit talks only to its neighbours: they auction each call, and the free ones move to close the gap.",
  central: "A central dispatcher ran this fleet, so there were no auctions. Cells and links are drawn for comparison with the swarm.",
};

export class Page {
  board = null;
  frame = null;
  picked = null; // { call }, { unit }, { newCall }, { find } or { roads }
  onOneDisk = new Set(); // the calls whose last change from this page no second broker confirmed
  #card = null;
  #opener = null;
  #wideView = null; // from before a form zoomed in on its place
  #colours = new CellColours();
  #withCells = new Set();
  #pin = stackAs(marker([0, 0], element("span", "pin"), { interactive: false }), "pin");

  /** `feed` can `wake` for a new frame, and `refresh` the board. */
  constructor(city, packedStreets, feed) {
    Object.assign(this, { city, feed });
    this.clock = city.playback ? new Playback(city, feed.wake) : new LiveClock();
    this.legend = new Legend(city);
    this.map = makeMap(city);
    this.scene = new Scene(this.map, city, packedStreets, (picked) => this.pick(picked));
    this.figures = new Figures();
    this.alerts = new Alerts(this);
    this.queue = new Queue(this);
    this.roster = new Roster(this);
    this.notices = new NoticeList(this);
    this.events = new EventList(this);
    this.cards = { call: new CallCard(this), unit: new UnitCard(this), newCall: new NewCall(this), find: new Finder(this), roads: new RoadsCard(this) };
    setText(byId("city-name"), city.name);
    const idea = IDEAS[!city.playback ? "live" : city.playback.policy === "swarm" ? "swarm" : "central"];
    byId("idea").append(city.playback ? "" : "No alerts. ", element("span", "", idea));
    document.body.classList.toggle("replay", Boolean(city.playback));
    fillOptions(byId("need"), city.needs.map((need) => [need, need === "ambulance" ? "Any ambulance" : need]));
    show(byId("need"), city.needs.length > 1);
    this.#showTab("calls");
    this.#listen();
  }

  get canAct() {
    return this.board.you.role !== "view";
  }

  /** What a query needs in a replay. */
  get asOf() {
    return this.city.playback ? { time_s: this.board.status.time_s } : {};
  }

  get atEnd() {
    return this.city.playback ? { time_s: this.city.playback.end_s } : {};
  }

  /** Opens what the page's address names. */
  followLink() {
    if (wanted().has("call")) this.#openCall(wanted().get("call"));
    else if (wanted().has("find")) this.pick({ find: true });
    else if (wanted().has("new") && this.canAct) this.pick({ newCall: true });
  }

  /** A replay stops at the call's last arrival, when its story is whole and it is still on the map. */
  async #openCall(id) {
    this.pick({ call: id }, true);
    const call = this.city.playback && (await getJson(pathOf("calls", id), this.atEnd).catch(() => null));
    if (!call || this.picked?.call !== id) return;
    const arrivalsS = call.orders.map(({ arrived_s }) => arrived_s ?? 0);
    this.clock.goTo(call.cancelled_s ?? (call.unmet.length ? Infinity : Math.max(call.received_s, ...arrivalsS)));
    this.reveal(call);
  }

  #listen() {
    this.map.on("click", ({ latlng }) => {
      if (byId("overlays").open) return void (byId("overlays").open = false);
      if (!this.picked && this.canAct) {
        this.pick({ newCall: true });
        if (this.cards.newCall.hasDraft) return; // its pin must not move unseen
      }
      if (this.#card?.onMapClick) this.#card.onMapClick(this.positionOf(latlng));
      else this.pick(null);
    });
    for (const id of ["layers", "need"]) byId(id).addEventListener("change", this.feed.wake);
    byId("take-call").addEventListener("click", () => this.pick({ newCall: true }));
    byId("find-call").addEventListener("click", () => this.pick({ find: true }));
    addEventListener("hashchange", () => this.followLink());
    byId("change-roads").addEventListener("click", () => this.pick({ roads: true }));
    byId("detail-close").addEventListener("click", () => this.pick(null));
    byId("problem-close").addEventListener("click", () => show(byId("problem"), false));
    byId("tabs").addEventListener("click", ({ target }) => target.value && this.#showTab(target.value));
    addEventListener("keydown", (event) => this.#press(event));
  }

  /** A letter only opens or moves the focus, so a stray one changes nothing. */
  #press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
    if (event.key === "Escape") {
      const menu = document.querySelector(".menu[open]");
      if (menu) menu.open = false;
      else this.pick(null);
      return show(byId("problem"), false);
    }
    if (event.target.matches("#new-call, #new-call *, textarea, select, input:not([type=radio], [type=checkbox], [type=range])")) return;
    const goTo = (tab, list) => {
      this.#showTab(tab);
      list.focus();
    };
    const action = {
      n: () => this.canAct && this.pick({ newCall: true }),
      r: () => this.canAct && this.pick({ roads: true }),
      f: () => this.pick({ find: true }),
      q: () => goTo("calls", this.queue),
      u: () => goTo("units", this.roster),
      e: () => goTo("events", this.events),
      m: () => byId("map").focus(),
      a: () => byId("acknowledge").focus(),
    }[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    action();
  }

  /** A narrow screen shows one list at a time. On any, a card would cover the list. */
  #showTab(tab) {
    if (this.picked) this.pick(null);
    document.body.dataset.tab = tab;
    for (const control of byId("tabs").children) setAttribute(control, "aria-pressed", String(control.value === tab));
  }

  /** Opens the card of what is picked, or closes it. `reveal` brings the unit or call into sight. */
  pick(picked, reveal = false) {
    const [detail, hadFocus] = [byId("detail"), byId("detail").contains(document.activeElement)];
    const card = picked && this.cards[Object.keys(picked)[0]];
    if (!hadFocus) this.#opener = document.activeElement;
    if (card !== this.#card) {
      this.#card?.close?.();
      if (this.#wideView) this.map.setView(...this.#wideView, { animate: false });
      this.#wideView = null;
    }
    [this.picked, this.#card, this.scene.story] = [picked, card, null];
    setWanted(picked?.call ? `call=${encodeURIComponent(picked.call)}` : picked?.newCall ? "new" : picked?.find && "find");
    this.pin(null);
    for (const other of Object.values(this.cards)) show(other.body, other === card);
    show(detail, card);
    document.body.classList.toggle("with-card", Boolean(card));
    if (card) {
      card.body.focus();
      card.open(picked);
    } else if (hadFocus) {
      (this.#opener?.isConnected && this.#opener !== document.body ? this.#opener : byId("map")).focus({ preventScroll: true });
    }
    this.showBoard();
    if (this.frame) this.scene.show(this.frame, picked, this.board);
    const unit = this.frame?.units.find(({ id }) => id === picked?.unit);
    const place = unit ? this.positionOf(unit.route[0]) : this.board.queue.find(({ id }) => id === picked?.call);
    if (reveal && place) this.reveal(place);
  }

  /** Makes a change, and says why if it fails. Resolves to the broker's answer, if it was made. */
  async act(change) {
    show(byId("problem"), false);
    byId("detail").ariaBusy = "true";
    let answer;
    try {
      answer = await change();
    } catch ({ message }) {
      show(byId("problem"), true);
      setText(byId("problem-text"), /from the nearest road/.test(message) ? "No road is near the pin. Click closer to the streets." : message);
    } finally {
      byId("detail").ariaBusy = "false";
    }
    if (answer?.on_one_disk != null) this.onOneDisk[answer.on_one_disk ? "add" : "delete"](answer.id);
    if (answer) await this.feed.refresh();
    return answer;
  }

  showBoard() {
    const { board, picked } = this;
    const focused = byId("detail").contains(document.activeElement) ? document.activeElement : null;
    setAttribute(document.body, "data-role", board.you.role);
    this.figures.show(board.status, this.frame?.figures);
    for (const list of [this.queue, this.roster, this.notices]) list.show(board, picked);
    this.#card?.show(board);
    if (focused?.closest("[hidden]")) byId("detail").focus(); // its control has just become of no use
  }

  takeFrame(frame) {
    const isFirst = !this.frame;
    this.#colours.assign(frame.units, frame.borders);
    this.#withCells = new Set(frame.units.filter((unit) => unit.has_cell).map(({ id }) => id));
    this.frame = frame;
    this.clock.show(frame);
    this.scene.show(frame, this.picked, this.board);
    this.events.show(frame);
    this.legend.show(frame);
    // A paused replay has no next board to show what this frame adds.
    if (isFirst || (this.city.playback && frame.time_s === this.clock.nowS())) this.showBoard();
  }

  cellColourOf(unit) {
    return this.#withCells.has(unit) ? this.#colours.of(unit) : "";
  }

  // On a map that crosses 180 degrees, longitudes run on past it. The API's do not.
  positionOf(at) {
    const { lat, lng } = L.latLng(at).wrap();
    return { lat: L.Util.formatNum(lat), lon: L.Util.formatNum(lng) };
  }

  onMap({ lat, lon }) {
    return [lat, lon - 360 * Math.round((lon - this.city.bounds[0][1]) / 360)];
  }

  pin(place) {
    if (place) this.#pin.setLatLng(this.onMap(place)).addTo(this.map);
    else this.#pin.remove();
  }

  reveal(place, leastZoom = 0) {
    const { map } = this;
    if (map.getZoom() >= leastZoom) return void map.panInside(this.onMap(place), { padding: [70, 70] });
    this.#wideView ??= [map.getCenter(), map.getZoom()];
    map.setView(this.onMap(place), leastZoom, { animate: false });
  }
}
