// The route on the streets around it, with north at the top.

const METRES_PER_DEGREE = 111_195;
const LEAST_REACH_M = 150;
const PADDING_PX = 28;
const BUTTONS_PX = 84; // the width of those that lie over the map's right side
const FOOT_PX = 24; // the height of the words that lie over its foot
const MAJOR_CLASSES = 5;
const COLOURS = ["land", "street", "main-street", "link", "danger", "ink"];

/** The true place that the crew is to reach, if there is one. */
export function goalOf({ state, order, hospital, destination, route }) {
  if (state === "responding" || state === "on_scene") return { ...order, label: "Patient" };
  if (hospital) return { ...hospital, label: "Hospital" };
  return route.length ? { ...destination, label: "Post" } : null;
}

/** Metres east and south of an origin. */
function offsetM([originLat, originLon], [lat, lon]) {
  const east = (((lon - originLon + 540) % 360) - 180) * Math.cos((originLat * Math.PI) / 180);
  return [east * METRES_PER_DEGREE, (originLat - lat) * METRES_PER_DEGREE];
}

export class RouteMap {
  #streets = [];
  #closed = [];
  #square = null; // that the streets were asked for
  #view = null;
  isZoomedIn = false; // on the vehicle and its next turn

  constructor(canvas, fetchStreets) {
    Object.assign(this, { canvas, fetchStreets });
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  redraw() {
    if (this.#view) this.show(this.#view);
  }

  show(view) {
    if (view.closures_mark !== this.#view?.closures_mark) this.#square = null;
    this.#view = view;
    const { canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const isCramped = height < FOOT_PX + 3 * PADDING_PX;
    canvas.parentElement.classList.toggle("cramped", isCramped);
    if (isCramped) return;
    const here = [view.position.lat, view.position.lon];
    const goal = goalOf(view);
    const end = goal ? [[goal.lat, goal.lon]] : [];
    const turn = view.fix === "ok" && view.turns[0];
    const ahead = this.isZoomedIn ? (turn ? [[turn.lat, turn.lon]] : []) : [...view.route, ...end];
    const offsets = [here, ...ahead].map((point) => offsetM(here, point));
    const [across, down] = [0, 1].map((axis) => {
      const values = offsets.map((offset) => offset[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { middle: (low + high) / 2, reach: Math.max((high - low) / 2, LEAST_REACH_M) };
    });
    const pxPerM = Math.min(((width - BUTTONS_PX) / 2 - PADDING_PX) / across.reach, ((height - FOOT_PX) / 2 - PADDING_PX) / down.reach);
    const pixel = (point) => {
      const [east, south] = offsetM(here, point);
      return [(width - BUTTONS_PX) / 2 + (east - across.middle) * pxPerM, (height - FOOT_PX) / 2 + (south - down.middle) * pxPerM];
    };
    const lat = here[0] - down.middle / METRES_PER_DEGREE;
    const lon = here[1] + across.middle / METRES_PER_DEGREE / Math.cos((here[0] * Math.PI) / 180);
    this.#coverWithStreets([lat, ((lon + 540) % 360) - 180], Math.max(width + BUTTONS_PX, height + FOOT_PX) / 2 / pxPerM);

    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const style = getComputedStyle(canvas);
    const [land, street, mainStreet, link, danger, ink] = COLOURS.map((name) => style.getPropertyValue(`--${name}`));
    const stroke = (points, strokeStyle, lineWidth, dashes = []) => {
      Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round", lineJoin: "round" }).beginPath();
      pen.setLineDash(dashes);
      for (const point of points) pen.lineTo(...pixel(point));
      pen.stroke();
      pen.setLineDash([]);
    };
    for (const [kind, points] of this.#streets) {
      stroke(points, kind < MAJOR_CLASSES ? mainStreet : street, kind < MAJOR_CLASSES ? 2.5 : 1.2);
    }
    stroke(view.route, land, 10);
    for (const points of this.#closed) stroke(points, danger, 13);
    for (const points of this.#closed) stroke(points, land, 4, [0, 11]);
    stroke(view.route, link, 6);
    // The map's roads may end short of the true place.
    if (goal) stroke([view.route.at(-1) ?? here, ...end], danger, 3, [1, 7]);
    pen.strokeStyle = land;
    if (turn && this.isZoomedIn) mark(pen, pixel([turn.lat, turn.lon]), link, turn.street, turn.lat > here[0] ? -1 : 1);
    const goalSide = goal?.lat < here[0] ? 1 : -1; // each name lies away from the other
    mark(pen, pixel(here), ink, view.fix === "ok" ? "You" : "You?", goal ? -goalSide : 1);
    if (goal) mark(pen, pixel(end[0]), danger, goal.label, goalSide);
  }

  async #coverWithStreets(centre, reachM) {
    const old = this.#square;
    const shiftM = old && Math.max(...offsetM(old.centre, centre).map(Math.abs));
    if (old && shiftM + reachM <= old.reachM && reachM > old.reachM / 3) return;
    const square = (this.#square = { centre, reachM: 1.25 * reachM });
    try {
      const { streets, closed } = await this.fetchStreets({ lat: centre[0], lon: centre[1], reach_m: square.reachM });
      if (square !== this.#square) return;
      [this.#streets, this.#closed] = [streets, closed];
      this.show(this.#view);
    } catch {
      this.#square = null; // the route is still drawn, and the next view asks again
    }
  }
}

/** A dot, with its name above (side -1) or below (side 1). */
function mark(pen, [x, y], fillStyle, name, side) {
  Object.assign(pen, { fillStyle, lineWidth: 5 });
  Object.assign(pen, { font: "700 14px sans-serif", textAlign: "center", textBaseline: "middle" });
  pen.beginPath();
  pen.arc(x, y, 8, 0, 2 * Math.PI);
  pen.stroke();
  pen.fill();
  const nameX = Math.max(x, x < 0 ? x : pen.measureText(name).width / 2 + 4);
  pen.strokeText(name, nameX, y + 19 * side);
  pen.fillText(name, nameX, y + 19 * side);
}
