// The map and its layers.

import { byId, element } from "./dom.js";
import { Ground } from "./canvas.js";
import { Demand, Lines } from "./lines.js";
import { Markers, Places } from "./markers.js";
import { NO_CELL, RAMPS, faded } from "./palette.js";

const OSM = "© OpenStreetMap contributors";
const TILES = "https://tile.openstreetmap.org/{z}/{x}/{y}.png";
const STEP_MS = 30;
const LINES_MS_A_UNIT = 2; // a large fleet's lines are costly, so they are drawn less often
const MOST_AUCTIONS_SHOWN = 3;

export function makeMap(city) {
  const map = L.map("map", { zoomSnap: 0.125, zoomControl: false, trackResize: false, maxZoom: 18, wheelPxPerZoomLevel: 90 });
  L.control.zoom({ position: "bottomright" }).addTo(map);
  map.attributionControl.setPrefix('<a href="https://leafletjs.com" rel="noreferrer">Leaflet</a>');
  // The city fills the map, whatever its size, until someone moves it.
  let [isFitting, isMoved] = [false, false];
  const fit = () => {
    isFitting = true;
    map.invalidateSize();
    const top = byId("layers")?.offsetHeight ? 60 : 24;
    if (!isMoved) map.setMinZoom(0).fitBounds(city.heart, { paddingTopLeft: [16, top], paddingBottomRight: [16, 16], maxZoom: 16, animate: false });
    map.setMinZoom(Math.min(map.getBoundsZoom(city.bounds), map.getZoom()) - 1);
    isFitting = false;
  };
  fit();
  map.on("movestart", () => (isMoved ||= !isFitting));
  new ResizeObserver(fit).observe(byId("map"));
  if (city.credit) map.attributionControl.addAttribution(creditOf(city.credit));
  return map;
}

/** Leaflet takes markup here, so the credit goes through a text node. */
function creditOf(text) {
  if (!text.includes("OpenStreetMap")) return element("span", "", text).outerHTML;
  const link = element("a", "", text);
  Object.assign(link, { href: "https://www.openstreetmap.org/copyright", rel: "noreferrer" });
  return link.outerHTML;
}

/** Only a picked unit's cell is coloured, so it can be seen without colour vision. */
function coloursOf({ layer, units }, picked) {
  if (layer !== "cells") return RAMPS[layer];
  const alone = units.find((unit) => unit.id === picked?.unit && unit.has_cell);
  return units.map((unit) => (!alone || unit === alone ? unit.colour : faded(unit.colour)));
}

export class Scene {
  motion = { isPanning: false, isZooming: false };
  story = null; // of the call that is picked
  #overlays = {};
  #frame = null;
  #picked = null;
  #isStale = true;
  #steppedMs = 0;
  #linedMs = 0;

  constructor(map, city, packedStreets, pick) {
    this.map = map;
    map.on("movestart", () => (this.motion.isPanning = true));
    map.on("zoomstart", () => (this.motion.isZooming = true));
    map.on("moveend", () => {
      Object.assign(this.motion, { isPanning: false, isZooming: false });
      this.#isStale = true;
      this.#drawDemand();
      this.markers.spreadLabels();
    });
    this.ground = new Ground(map, this.motion, packedStreets);
    this.demand = new Demand(map, city);
    this.markers = new Markers(map, pick);
    this.places = new Places(city);
    this.lines = new Lines(map, this.markers);
    const attribution = city.credit.includes("OpenStreetMap") ? null : creditOf(OSM);
    this.layers = {
      places: this.places.layer,
      tiles: L.tileLayer(TILES, { attribution, maxZoom: 19, referrerPolicy: "origin" }),
    };
    byId("overlays").addEventListener("change", () => this.#readOverlays());
    this.#readOverlays();
  }

  show(frame, picked, board) {
    const before = this.#frame;
    this.#frame = frame;
    this.#picked = picked;
    this.#isStale = true;
    this.markers.update(frame, picked, board);
    this.ground.colour(frame.field ?? "", [NO_CELL, ...coloursOf(frame, picked)], frame.layer === "cells" && Boolean(frame.field));
    if (frame.period !== before?.period) this.#drawDemand();
    if (before?.showing_id === frame.showing_id) this.#showAuctions(frame, before);
  }

  advance(timeS, nowMs) {
    const elapsedMs = nowMs - this.#steppedMs;
    if (this.motion.isZooming || elapsedMs < STEP_MS) return;
    this.#steppedMs = nowMs;
    if (this.markers.advance(timeS, elapsedMs) || this.lines.isAnimating) this.#isStale = true;
    if (this.#isStale && nowMs - this.#linedMs >= LINES_MS_A_UNIT * this.#frame.units.length) {
      this.#linedMs = nowMs;
      this.lines.draw(this.#frame, this.#overlays, this.#picked, this.story);
      this.#isStale = false;
    }
  }

  #showAuctions(frame, before) {
    const seen = new Set(before.events.map(({ number }) => number));
    if (frame.time_s < before.time_s) this.lines.forgetAuctions();
    const fresh = frame.events.filter(({ number, kind }) => kind === "auction" && !seen.has(number));
    for (const event of fresh.slice(-MOST_AUCTIONS_SHOWN)) {
      const call = frame.calls.find(({ id }) => id === event.call);
      if (call?.arrived_s === null && event.asked) this.lines.showAuction(call.at, event);
    }
  }

  #readOverlays() {
    for (const { name, checked } of byId("overlays").querySelectorAll("input")) {
      if (name === "names" && checked !== this.#overlays.names) this.ground.showNames(checked);
      this.#overlays[name] = checked;
      document.body.classList.toggle(`with-${name}`, checked);
      if (checked) this.layers[name]?.addTo(this.map);
      else this.layers[name]?.remove();
    }
    this.#isStale = true;
    this.#drawDemand();
  }

  #drawDemand() {
    if (this.#overlays.demand && this.#frame) this.demand.draw(this.#frame.period);
  }
}
