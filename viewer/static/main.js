// Loads the city, then asks for one frame after another. A slow browser only asks less often.

import { Refused, get, getJson, hasToken, setToken } from "./api.js";
import { Detail, offerCall } from "./detail.js";
import { byId, setAttribute, setText } from "./dom.js";
import { Legend } from "./legend.js";
import { CellColours } from "./palette.js";
import { Panel } from "./panel.js";
import { LiveClock, Playback } from "./playback.js";
import { Scene, makeMap } from "./map.js";
import { localClock } from "./format.js";

const FRAME_MS = 150;
const CALM_FRAME_MS = 1000; // for a paused replay, and after a failure
const SILENCE_MS = 4000;

const IDEAS = {
  swarm: "There is no dispatcher. Each ambulance talks only to its neighbours: they auction each call among themselves, and the free ones move to close the gap.",
  central: "A central dispatcher ran this fleet, so there were no auctions. Cells and links are drawn for comparison with the swarm.",
};

const chosenLayer = () => byId("layers").querySelector(":checked").value;

class Page {
  frame = null;
  picked = null;
  #colours = new CellColours();
  #wake = () => {};
  #askedMs = null; // since when no frame has come

  constructor(city, packedStreets) {
    const pick = (picked, reveal) => this.pick(picked, reveal);
    this.city = city;
    this.clock = city.playback ? new Playback(city.playback, () => this.#wake()) : new LiveClock();
    this.legend = new Legend(city);
    this.map = makeMap(city);
    this.scene = new Scene(this.map, city, packedStreets, pick);
    this.panel = new Panel(city, pick);
    this.detail = new Detail(city, () => pick(null));
    this.timeOfDay = localClock(city, { weekday: "short" });
    document.title = `${city.name} · Ambuswarm`;
    setText(byId("city-name"), city.name);
    const isCentral = city.playback && city.playback.policy !== "swarm";
    const invitation = city.playback ? "" : " Click the map to place a call.";
    setText(byId("idea"), isCentral ? IDEAS.central : IDEAS.swarm + invitation);
    this.#listen();
  }

  #listen() {
    const { map, city } = this;
    let hasPopup = false;
    map.on("popupopen popupclose", ({ type }) => (hasPopup = type === "popupopen"));
    const dismiss = () => {
      const wasOpen = hasPopup || this.picked || byId("overlays").open;
      if (hasPopup) byId("map").focus({ preventScroll: true });
      map.closePopup();
      this.pick(null);
      byId("overlays").open = false;
      return wasOpen;
    };
    map.on("click", ({ latlng }) => dismiss() || city.playback || offerCall(map, latlng));
    addEventListener("keydown", ({ key }) => key === "Escape" && dismiss(), true);
    byId("place-call").hidden = Boolean(city.playback);
    byId("place-call").addEventListener("click", () => offerCall(map, map.getCenter()));
    byId("layers").addEventListener("change", () => this.#wake());
  }

  /** `reveal` brings the unit or call into sight. */
  pick(picked, reveal = false) {
    this.picked = picked;
    this.detail.open(picked);
    if (!this.frame) return;
    this.#show();
    const unit = this.frame.units.find(({ id }) => id === picked?.unit);
    const at = unit?.route[0].slice(0, 2) ?? this.frame.calls.find(({ id }) => id === picked?.call)?.at;
    if (!reveal || !at) return;
    const size = this.map.getSize();
    const [left, bottom] = size.x > 640 ? [400, 60] : [60, 0.65 * size.y]; // clear of the card
    this.map.panInside(at, { paddingTopLeft: [left, 100], paddingBottomRight: [60, bottom] });
  }

  #show() {
    const { frame, picked } = this;
    this.scene.show(frame, picked);
    this.panel.show(frame, picked);
    this.legend.show(frame);
    this.detail.show(frame).then(() => (this.scene.story = this.detail.story));
  }

  async follow() {
    for (;;) {
      // No animation frame comes in a hidden tab, so that asks for nothing.
      do await new Promise(requestAnimationFrame);
      while (this.scene.motion.isPanning);
      let isWoken = false;
      const woken = new Promise((resolve) => (this.#wake = () => resolve((isWoken = true))));
      const startMs = performance.now();
      const timeS = this.clock.nowS();
      const hasFrame = await this.#fetchFrame(timeS);
      const isCalm = !hasFrame || (this.city.playback && timeS === this.clock.nowS());
      const restMs = (isCalm ? CALM_FRAME_MS : FRAME_MS) - (performance.now() - startMs);
      if (!isWoken) await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, restMs))]);
    }
  }

  async #fetchFrame(timeS) {
    this.#askedMs ??= performance.now();
    let frame;
    try {
      frame = await getJson("map/frame", { layer: chosenLayer(), time_s: timeS });
    } catch (error) {
      if (error.status === 401) location.reload();
      this.#askedMs = -Infinity;
      return false;
    }
    this.#askedMs = null;
    if (frame.showing_id !== this.city.showing_id) {
      location.reload();
      return false;
    }
    this.#colours.assign(frame.units, frame.borders);
    this.frame = frame;
    this.clock.show(frame);
    this.#show();
    return true;
  }

  /** Motion waits while the map is being moved, so that panning has the machine to itself. */
  animate(nowMs) {
    requestAnimationFrame((nextMs) => this.animate(nextMs));
    const isCut = this.#askedMs !== null && nowMs - this.#askedMs > SILENCE_MS;
    document.body.classList.toggle("cut-off", isCut);
    document.body.classList.toggle("at-rest", isCut && this.#isAtRest);
    setText(byId("mode"), isCut ? "No connection" : this.clock.label);
    setAttribute(byId("mode"), "data-mode", isCut ? "cut" : this.city.playback ? "replay" : "live");
    showAlarm(isCut ? this.#alarm() : "");
    if (isCut || !this.frame || this.scene.motion.isPanning) return;
    const timeS = this.clock.nowS();
    setText(byId("clock"), this.timeOfDay(timeS));
    this.scene.advance(timeS, nowMs);
  }

  #alarm() {
    const since = this.frame ? ` This is the picture at ${localClock(this.city)(this.frame.time_s)}.` : "";
    if (this.city.playback) return `No connection to the replay.${since} Trying again…`;
    if (!this.#isAtRest) return `No connection to the broker.${since} Trying again…`;
    return "No connection to the broker: the run has probably ended. “ambuswarm replay” plays it again, and “swarm --stay” keeps one going.";
  }

  /** A local swarm exits by itself once no call is left. */
  get #isAtRest() {
    return this.city.can_kill && this.frame?.calls.length === 0;
  }
}

function showAlarm(text) {
  setText(byId("alarm"), text);
  if (byId("alarm").hidden !== !text) byId("alarm").hidden = !text;
}

function askForToken() {
  const form = byId("token-form");
  if (hasToken()) setText(byId("token-note"), "That token is wrong. Ask whoever runs the broker.");
  setText(byId("mode"), "Locked");
  byId("waiting").hidden = true;
  form.hidden = false;
  form.elements.token.focus();
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    setToken(form.elements.token.value);
    location.reload();
  });
}

async function start() {
  let city, packedStreets;
  try {
    [city, packedStreets] = await Promise.all([
      getJson("map/city"),
      get("map/streets").then((response) => response.arrayBuffer()),
    ]);
  } catch (error) {
    if (error.status === 401) return askForToken();
    showAlarm(`${error instanceof Refused ? error.message : "No connection."} Trying again…`);
    return setTimeout(start, CALM_FRAME_MS);
  }
  const page = new Page(city, packedStreets);
  page.follow();
  requestAnimationFrame((nowMs) => page.animate(nowMs));
  await page.scene.ground.drawn.then(
    () => (byId("waiting").hidden = true),
    () => setText(byId("waiting"), "This browser cannot draw the streets. Try a newer one."),
  );
  document.body.classList.add("ready");
  if (city.playback && !matchMedia("(prefers-reduced-motion: reduce)").matches) page.clock.play();
}

start();
