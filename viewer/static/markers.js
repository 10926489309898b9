// Units, calls and places on the map.

import { Keyed, element, glyph, setAttribute, setText } from "./dom.js";
import { STATE_NAMES, badge, duration, linkFaultOf, stateOf, updateBadge } from "./format.js";

const MOST_LABELS = 40;
const GLIDE_MS = 70; // smooths the jump when news of an order arrives

// Leaflet places a marker in three dimensions, which gives each a layer of its own in the browser.
// With hundreds of those, panning stutters.
const FlatMarker = L.Marker.extend({
  _setPos(point) {
    L.Marker.prototype._setPos.call(this, point);
    this.getElement().style.transform = `translate(${point.x}px, ${point.y}px)`;
  },
});

function marker(at, html, options = {}) {
  const icon = L.divIcon({ html, className: "anchor", iconSize: [0, 0] });
  return new FlatMarker(at, { icon, keyboard: false, ...options });
}

// From the bottom up: what matters most is never covered.
const STACK = ["station", "hospital", "reached", "unit", "lost", "call", "picked"];

function stackAs(target, kind) {
  const offset = 5000 * STACK.indexOf(kind);
  return target.options.zIndexOffset === offset ? target : target.setZIndexOffset(offset);
}

/** Where a route of [lat, lon, time] has got to, and the index of the next point. */
function along(route, timeS) {
  const next = route.findIndex((point) => point[2] > timeS);
  if (next <= 0) return { at: route.at(next), next: next ? route.length : 1 };
  const [from, to] = [route[next - 1], route[next]];
  const part = (timeS - from[2]) / (to[2] - from[2]);
  return { at: [0, 1].map((axis) => from[axis] + part * (to[axis] - from[axis])), next };
}

export function placesLayer(city) {
  const sign = (place, kind, glyphName) => {
    const html = element("span", `place ${kind}`, glyph(glyphName));
    html.title = place.name;
    return stackAs(marker(place.at, html, { bubblingMouseEvents: true }), kind);
  };
  return L.layerGroup([
    ...city.stations.map((place) => sign(place, "station", "station")),
    ...city.hospitals.map((place) => sign(place, "hospital", "handover")),
  ]);
}

export class Markers {
  constructor(map, pick) {
    this.map = map;
    const remove = (shown) => shown.marker.remove();
    this.units = new Keyed((unit) => {
      const [sign, label] = [badge(), element("bdi", "", unit.id)];
      const content = element("span", "unit-marker", sign, label);
      const at = unit.route[0].slice(0, 2);
      const onPick = () => pick({ unit: unit.id });
      return { at, sign, label, content, marker: marker(at, content).on("click", onPick).addTo(map) };
    }, remove);
    this.calls = new Keyed((call) => {
      const [priority, timer] = [element("b"), element("span")];
      const content = element("button", "call-marker", priority, timer);
      const onPick = () => pick({ call: call.id });
      return { priority, timer, content, marker: marker(call.at, content).on("click", onPick).addTo(map) };
    }, remove);
  }

  update(frame, picked) {
    const standing = new Map();
    this.units.sync(frame.units, (unit) => unit.id).forEach((shown, index) => {
      const unit = (shown.unit = frame.units[index]);
      updateBadge(shown.sign, unit);
      setAttribute(shown.content, "title", `${unit.id}: ${STATE_NAMES[stateOf(unit)]}`);
      shown.content.classList.toggle("picked", picked?.unit === unit.id);
      shown.content.classList.toggle("lost", stateOf(unit) === "lost");
      shown.content.classList.toggle("link-fault", Boolean(linkFaultOf(unit)));
      setAttribute(shown.label, "data-note", linkFaultOf(unit).toLowerCase());
      stackAs(shown.marker, picked?.unit === unit.id ? "picked" : unit.lost_s === null ? "unit" : "lost");
      // Units that stand together are listed downwards from the spot.
      const spot = unit.route[0].slice(0, 2).join();
      standing.set(spot, (standing.get(spot) ?? -1) + 1);
      shown.content.style.setProperty("--row", standing.get(spot));
    });
    this.calls.sync(frame.calls, (call) => call.id).forEach((shown, index) => {
      const call = (shown.call = frame.calls[index]);
      const stage = call.arrived_s !== null ? "reached" : call.units.length ? "answered" : "waiting";
      setText(shown.priority, `P${call.priority}`);
      setAttribute(shown.content, "data-priority", String(call.priority));
      setAttribute(shown.content, "data-stage", stage);
      setAttribute(shown.content, "aria-label", `Call ${call.id}, priority ${call.priority}, ${stage}`);
      shown.content.classList.toggle("picked", picked?.call === call.id);
      stackAs(shown.marker, picked?.call === call.id ? "picked" : stage === "reached" ? stage : "call");
    });
    const bounds = this.map.getBounds();
    const inSight = [...this.units.values()].filter(({ at }) => bounds.contains(at)).length;
    this.map.getContainer().classList.toggle("crowded", inSight > MOST_LABELS);
  }

  /** Returns whether any unit moved on the screen. */
  advance(timeS, elapsedMs) {
    const pull = 1 - Math.exp(-elapsedMs / GLIDE_MS);
    let moved = false;
    for (const shown of this.units.values()) {
      const { at, next } = along(shown.unit.route, timeS);
      shown.next = next;
      shown.at = shown.at.map((degrees, axis) => degrees + pull * (at[axis] - degrees));
      const [from, to] = [shown.marker.getLatLng(), shown.at].map((p) => this.map.latLngToLayerPoint(p));
      if (!from.equals(to)) {
        shown.marker.setLatLng(shown.at);
        moved = true;
      }
    }
    for (const { call, timer } of this.calls.values()) {
      setText(timer, duration((call.arrived_s ?? timeS) - call.received_s));
    }
    return moved;
  }
}
