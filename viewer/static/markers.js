// Units, calls and places on the map.

import { Keyed, element, glyph, setAttribute, setText } from "./dom.js";
import { STATE_NAMES, badge, duration, stateOf, updateBadge, warningOf } from "./format.js";

const MOST_LABELS = 40;
const PX_A_LABEL = 12_000; // the square pixels of map that a named unit needs
const LABEL_ROW_PX = 22;
const MOST_LABEL_ROWS = 3;
const MOST_IN_A_STACK = 3;
const TOGETHER_PX = 10; // nearer than this, one unit's sign would hide another's
const COMPACT_PX = 480; // on a narrower map, a call shows only its priority
const GLIDE_MS = 70; // smooths the jump when news of an order arrives

// Leaflet places a marker in three dimensions, which gives each a layer of its own in the browser.
// With hundreds of those, panning stutters.
const FlatMarker = L.Marker.extend({
  _setPos(point) {
    L.Marker.prototype._setPos.call(this, point);
    this.getElement().style.transform = `translate(${point.x}px, ${point.y}px)`;
  },
});

export function marker(at, html, options = {}) {
  const icon = L.divIcon({ html, className: "anchor", iconSize: [0, 0] });
  return new FlatMarker(at, { icon, keyboard: false, ...options });
}

// From the bottom up: what matters most is never covered.
const STACK = ["station", "hospital", "reached", "unit", "lost", "picked", "dot3", "P3", "dot2", "P2", "dot1", "P1", "pin"];

export function stackAs(target, kind) {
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

/** Units that stand together are listed downwards from the spot, and a crowd is cut short. */
function stack(together) {
  if (together.length > MOST_IN_A_STACK) together.sort((a, b) => a.rank - b.rank || b.unit.has_cell - a.unit.has_cell);
  together.forEach((shown, row) => {
    if (shown.row !== row) shown.content.style.setProperty("--row", (shown.row = row));
    shown.content.classList.toggle("folded", row >= MOST_IN_A_STACK);
    setAttribute(shown.content, "data-more", String((row === MOST_IN_A_STACK - 1 && together.length - MOST_IN_A_STACK) || ""));
  });
}

const isClear = (box, others) =>
  others.every((other) => Math.abs(other.x - box.x) >= other.halfWidth + box.halfWidth || Math.abs(other.y - box.y) >= other.halfHeight + box.halfHeight);

export class Places {
  constructor(city) {
    const sign = (place, kind, glyphName) => {
      const html = element("span", `place ${kind}`, glyph(glyphName));
      html.title = place.name;
      return stackAs(marker(place.at, html, { bubblingMouseEvents: true }), kind);
    };
    this.hospitals = new Map(city.hospitals.map((place) => [place.name, sign(place, "hospital", "handover")]));
    const stations = city.stations.map((place) => sign(place, "station", "station"));
    this.layer = L.layerGroup([...stations, ...this.hospitals.values()]);
  }

  divert(names) {
    for (const [name, sign] of this.hospitals) sign.options.icon.options.html.classList.toggle("diverted", names.includes(name));
  }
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
      content.tabIndex = -1; // the queue has every call, in a better order
      const onPick = () => pick({ call: call.id });
      return { priority, timer, content, marker: marker(call.at, content).on("click", onPick).addTo(map) };
    }, remove);
  }

  update(frame, picked, board) {
    const roster = new Map(board?.roster.map((unit) => [unit.id, unit]));
    const isMixed = new Set(board?.roster.map((unit) => unit.type)).size > 1;
    this.units.sync(frame.units, (unit) => unit.id).forEach((shown, index) => {
      const unit = (shown.unit = frame.units[index]);
      const { out_of_service, unanswered_call, position_warning } = roster.get(unit.id) ?? {};
      Object.assign(unit, { out_of_service, unanswered_call, position_warning });
      updateBadge(shown.sign, unit, unit.has_cell ? unit.colour : "");
      setAttribute(shown.label, "data-type", (isMixed && roster.get(unit.id)?.type) || "");
      setAttribute(shown.content, "title", `${unit.id}: ${STATE_NAMES[stateOf(unit)]}`);
      shown.content.classList.toggle("picked", picked?.unit === unit.id);
      shown.content.classList.toggle("lost", stateOf(unit) === "lost");
      shown.content.classList.toggle("link-fault", Boolean(warningOf(unit)));
      setAttribute(shown.label, "data-note", warningOf(unit).toLowerCase());
      shown.rank = picked?.unit === unit.id ? 0 : stateOf(unit) === "lost" || warningOf(unit) ? 1 : 2;
      stackAs(shown.marker, picked?.unit === unit.id ? "picked" : unit.lost_s === null ? "unit" : "lost");
    });
    this.calls.sync(frame.calls, (call) => call.id).forEach((shown, index) => {
      const call = (shown.call = frame.calls[index]);
      if (!shown.marker.getLatLng().equals(call.at)) shown.marker.setLatLng(call.at);
      const isReached = call.arrived_s !== null && !call.needs_more;
      const stage = (shown.stage = isReached ? "reached" : call.units.length ? "answered" : "waiting");
      setText(shown.priority, `P${call.priority}`);
      setAttribute(shown.content, "data-priority", String(call.priority));
      setAttribute(shown.content, "data-stage", stage);
      setAttribute(shown.content, "aria-label", `Call ${call.id}, priority ${call.priority}, ${stage}`);
      shown.content.classList.toggle("picked", picked?.call === call.id);
      shown.isPicked = picked?.call === call.id;
    });
    const bounds = this.map.getBounds();
    const inSight = [...this.units.values()].filter(({ at }) => bounds.contains(at)).length;
    this.map.getContainer().classList.toggle("crowded", inSight > Math.min(MOST_LABELS, (this.map.getSize().x * this.map.getSize().y) / PX_A_LABEL));
    this.spreadLabels();
  }

  /** No label may cover a unit or another label. Calls take their places before the units' names. */
  spreadLabels() {
    const isCrowded = this.map.getContainer().classList.contains("crowded");
    const spots = [];
    for (const shown of this.units.values()) {
      const point = this.map.latLngToLayerPoint(shown.at);
      const spot = spots.find((one) => one.point.distanceTo(point) < TOGETHER_PX);
      if (spot) spot.together.push(shown);
      else spots.push({ point, together: [shown] });
    }
    for (const { together } of spots) stack(together);
    const units = [...this.units.values()].filter(({ row }) => row < MOST_IN_A_STACK).sort((a, b) => a.rank - b.rank);
    const badges = units.map(({ at, row, rank }) => {
      const [{ x, y }, half] = [this.map.latLngToLayerPoint(at), isCrowded && rank === 2 ? 8 : 12];
      return { x, y: y + 2 * half * row, halfWidth: half, halfHeight: half };
    });
    const taken = [...badges, ...this.#placeCalls(badges)];
    const widths = units.map(({ label }) => label.offsetWidth); // all at once, so that the page is laid out once
    units.forEach(({ content }, index) => {
      const [{ x, y, halfWidth }, half] = [badges[index], widths[index] / 2];
      const boxAt = (side) => ({ x: x + side * (halfWidth + 3 + half), y, halfWidth: half, halfHeight: 8 });
      const side = half && [1, -1].find((one) => isClear(boxAt(one), taken));
      if (side) taken.push(boxAt(side));
      setAttribute(content, "data-side", String(side ?? "none"));
    });
  }

  /** Places calls' labels, the most urgent first. One with no room is moved up, or else shrinks to a dot. Only a P1 or the picked call may cover a unit. */
  #placeCalls(badges) {
    const rank = ({ stage, call }) => (stage === "reached" ? 3 : 0) + call.priority;
    const calls = [...this.calls.values()].sort((a, b) => rank(a) - rank(b) || b.isPicked - a.isPicked || a.call.received_s - b.call.received_s);
    const placed = [];
    const isCompact = this.map.getSize().x < COMPACT_PX;
    this.map.getContainer().classList.toggle("compact", isCompact);
    for (const shown of calls) {
      const { x, y } = this.map.latLngToLayerPoint(shown.call.at);
      const halfWidth = isCompact ? 16 : shown.stage === "waiting" ? 68 : 44;
      const boxAt = (lift) => ({ x, y: y - 19 - lift, halfWidth, halfHeight: LABEL_ROW_PX / 2 });
      const isVital = rank(shown) === 1 || shown.isPicked;
      const rows = isVital ? 2 * MOST_LABEL_ROWS : shown.stage === "reached" ? 1 : MOST_LABEL_ROWS;
      const lifts = Array.from({ length: 2 * rows + 1 }, (_, step) => (step * LABEL_ROW_PX) / 2);
      const free = lifts.filter((lift) => isClear(boxAt(lift), placed));
      const lift = free.find((one) => isClear(boxAt(one), badges)) ?? (isVital ? free[0] : undefined);
      const isDot = (shown.isDot = lift === undefined);
      if (!isDot) placed.push(boxAt(lift));
      if (shown.lift !== (lift ?? 0)) shown.content.style.setProperty("--lift", `${(shown.lift = lift ?? 0)}px`);
      shown.content.classList.toggle("dot-only", isDot);
      stackAs(shown.marker, shown.stage === "reached" ? "reached" : `${isDot ? "dot" : "P"}${shown.call.priority}`);
    }
    return placed;
  }

  /** Returns whether any unit moved on the screen. */
  advance(timeS, elapsedMs) {
    const pull = 1 - Math.exp(-elapsedMs / GLIDE_MS);
    let moved = false;
    for (const shown of this.units.values()) {
      const { at, next } = along(shown.unit.route, shown.unit.accepted ? timeS : -Infinity);
      shown.next = next;
      shown.at = shown.at.map((degrees, axis) => degrees + pull * (at[axis] - degrees));
      const [from, to] = [shown.marker.getLatLng(), shown.at].map((p) => this.map.latLngToLayerPoint(p));
      if (!from.equals(to)) {
        shown.marker.setLatLng(shown.at);
        moved = true;
      }
    }
    for (const { call, stage, timer } of this.calls.values()) {
      setText(timer, duration((stage === "reached" ? call.arrived_s : timeS) - call.received_s));
    }
    return moved;
  }
}
