// All that is drawn between the markers: links, routes, posts, bids and demand.

import { Sheet, viewOf } from "./canvas.js";
import { duration, stateOf } from "./format.js";

const INK = "#16202c";
const RESPONDING = "#d43d0e";
const BID = "#5b21b6";
const AUCTION_MS = 2600; // an auction takes an instant, so it is shown for longer than it lasts
const ASKING_MS = 450;
const MOST_BIDS_SHOWN = 6;
const MARGIN_PX = 64;

class Drawing extends Sheet {
  /** Clears the sheet, and lays it over what is in sight. */
  begin() {
    const view = (this.view = viewOf(this.map, MARGIN_PX));
    const { canvas } = this;
    if (canvas.width !== view.width * view.ratio) canvas.width = view.width * view.ratio;
    if (canvas.height !== view.height * view.ratio) canvas.height = view.height * view.ratio;
    this.layOver(view);
    const pen = (this.pen = canvas.getContext("2d"));
    pen.setTransform(view.ratio, 0, 0, view.ratio, 0, 0);
    pen.clearRect(0, 0, view.width, view.height);
    return Object.assign(pen, { lineCap: "round", lineJoin: "round", globalAlpha: 1 });
  }

  pixel([lat, lon]) {
    const { x, y } = this.map.project([lat, lon], this.view.zoom);
    return [x - this.view.left, y - this.view.top];
  }

  stroke(pixels, strokeStyle, lineWidth, dashes = []) {
    const pen = Object.assign(this.pen, { strokeStyle, lineWidth });
    pen.setLineDash(dashes);
    pen.beginPath();
    for (const pixel of pixels) pen.lineTo(...pixel);
    pen.stroke();
  }

  disc(pixel, radius, fillStyle, strokeStyle, lineWidth) {
    const pen = Object.assign(this.pen, { fillStyle, strokeStyle, lineWidth });
    pen.setLineDash([]);
    pen.beginPath();
    pen.arc(...pixel, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}

export class Demand extends Drawing {
  constructor(map, city) {
    super(map, "demand");
    this.city = city;
  }

  /** A disc's area is in proportion to the calls expected there. */
  draw(period) {
    this.begin();
    const { points, shares } = this.city.demand;
    const [[left, bottom], [right, top]] = this.city.heart.map((corner) => this.pixel(corner));
    const scale = Math.min(0.11 * Math.hypot(right - left, top - bottom), 20 * Math.sqrt(points.length));
    points.forEach((point, index) => {
      const radius = scale * Math.sqrt(shares[period][index]);
      this.disc(this.pixel(point), radius, "#16202c59", "#ffffffb0", 0.6);
    });
  }
}

export class Lines extends Drawing {
  #auctions = [];

  constructor(map, markers) {
    super(map, "lines");
    this.markers = markers;
  }

  get isAnimating() {
    return this.#auctions.length > 0;
  }

  showAuction(at, { asked, unit }) {
    this.#auctions.push({ at, asked, unit, startMs: performance.now() });
  }

  forgetAuctions() {
    this.#auctions = [];
  }

  draw(frame, overlays, picked, story) {
    this.begin();
    const units = frame.units.map(({ id }) => this.markers.units.get(id));
    const pixels = units.map(({ at }) => this.pixel(at));
    for (const pair of frame.links) {
      const isPicked = pair.some((index) => frame.units[index].id === picked?.unit);
      const ends = pair.map((index) => pixels[index]);
      if (isPicked) this.stroke(ends, INK, 2);
      else if (overlays.links) this.stroke(ends, "#16202c73", 1);
    }
    if (overlays.routes) units.forEach((shown, index) => this.#route(shown, pixels[index]));
    for (const { call, lift, isDot } of this.markers.calls.values()) {
      const [x, y] = this.pixel(call.at);
      if (lift && !isDot) this.stroke([[x, y], [x, y - lift]], INK, 1.5); // a lifted label's stem
    }
    const nowMs = performance.now();
    this.#auctions = this.#auctions.filter(({ startMs }) => nowMs - startMs < AUCTION_MS);
    for (const auction of this.#auctions) {
      const ageMs = nowMs - auction.startMs;
      this.pen.globalAlpha = Math.min((AUCTION_MS - ageMs) / 500, 1);
      this.#bids(auction, Math.min(ageMs / ASKING_MS, 1));
    }
    this.pen.globalAlpha = 1;
    if (story?.arrived_s === null && story.cancelled_s === null) this.#bids(story, 1);
  }

  #route({ unit, next }, start) {
    const pixels = [start, ...unit.route.slice(next).map((point) => this.pixel(point))];
    if (pixels.length < 2) return;
    const state = stateOf(unit);
    if (state === "unaccepted") {
      this.stroke(pixels, "#fff", 6.5);
      this.stroke(pixels, RESPONDING, 3, [1, 7]);
    } else if (state === "responding" || state === "transporting") {
      this.stroke(pixels, "#fff", 6.5);
      this.stroke(pixels, state === "responding" ? RESPONDING : INK, 3.5);
    } else {
      this.stroke(pixels, "#ffffffd0", 5);
      this.stroke(pixels, unit.colour, 2.5, [4, 5]);
      this.disc(pixels.at(-1), 5, "#fff", unit.colour, 2.5);
    }
  }

  /** A ray from the call to each unit asked, with that unit's time to the patient. */
  #bids({ at, asked, unit: winner }, reach) {
    const from = this.pixel(at);
    const rays = asked
      .filter(([id], rank) => (rank < MOST_BIDS_SHOWN || id === winner) && this.markers.units.has(id))
      .map(([id, travelS]) => {
        const to = this.pixel(this.markers.units.get(id).at);
        const partWay = (part) => from.map((start, axis) => start + part * (to[axis] - start));
        return { partWay, travelS, won: id === winner, length: Math.hypot(to[0] - from[0], to[1] - from[1]) };
      });
    for (const { partWay, won } of rays) {
      this.stroke([from, partWay(reach)], BID, won ? 2.5 : 1.5, won ? [] : [2, 5]);
    }
    for (const { partWay, travelS, won, length } of rays) {
      if (reach === 1 && length > 60) this.#tag(partWay(0.5), duration(travelS), won);
    }
  }

  #tag([x, y], text, won) {
    const { pen } = this;
    Object.assign(pen, { font: "600 11px sans-serif", textAlign: "center", textBaseline: "middle" });
    Object.assign(pen, { fillStyle: won ? BID : "#fff", strokeStyle: BID, lineWidth: 1 });
    const width = pen.measureText(text).width + 12;
    pen.setLineDash([]);
    pen.beginPath();
    pen.roundRect(x - width / 2, y - 9, width, 18, 9);
    pen.fill();
    pen.stroke();
    pen.fillStyle = won ? "#fff" : BID;
    pen.fillText(text, x, y + 0.5);
  }
}
