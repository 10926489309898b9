// The route on the streets around it, with north at the top.

const METRES_PER_DEGREE = 111_195;
const LEAST_REACH_M = 400;
const PADDING_PX = 44;
const MAJOR_CLASSES = 5;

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

  constructor(canvas, fetchStreets) {
    Object.assign(this, { canvas, fetchStreets });
    new ResizeObserver(() => this.#view && this.show(this.#view)).observe(canvas);
  }

  show(view) {
    if (view.closures_mark !== this.#view?.closures_mark) this.#square = null;
    this.#view = view;
    const { canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    if (Math.min(width, height) <= 2 * PADDING_PX) return;
    const here = [view.position.lat, view.position.lon];
    const offsets = [here, ...view.route].map((point) => offsetM(here, point));
    const [across, down] = [0, 1].map((axis) => {
      const values = offsets.map((offset) => offset[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { middle: (low + high) / 2, reach: Math.max((high - low) / 2, LEAST_REACH_M) };
    });
    const pxPerM = Math.min((width / 2 - PADDING_PX) / across.reach, (height / 2 - PADDING_PX) / down.reach);
    const pixel = (point) => {
      const [east, south] = offsetM(here, point);
      return [width / 2 + (east - across.middle) * pxPerM, height / 2 + (south - down.middle) * pxPerM];
    };
    const lat = here[0] - down.middle / METRES_PER_DEGREE;
    const lon = here[1] + across.middle / METRES_PER_DEGREE / Math.cos((here[0] * Math.PI) / 180);
    this.#coverWithStreets([lat, ((lon + 540) % 360) - 180], Math.max(width, height) / 2 / pxPerM);

    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const stroke = (points, strokeStyle, lineWidth) => {
      Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round", lineJoin: "round" }).beginPath();
      for (const point of points) pen.lineTo(...pixel(point));
      pen.stroke();
    };
    for (const [kind, points] of this.#streets) {
      stroke(points, kind < MAJOR_CLASSES ? "#a9b0b9" : "#cdd1d6", kind < MAJOR_CLASSES ? 2.5 : 1.2);
    }
    stroke(view.route, "#fff", 10);
    for (const points of this.#closed) stroke(points, "#b91c1c", 13);
    pen.setLineDash([0, 11]);
    for (const points of this.#closed) stroke(points, "#fff", 4);
    pen.setLineDash([]);
    if (view.route.length) {
      stroke(view.route, "#1d5fb8", 6);
      const goal = { responding: "Patient", transporting: "Hospital" }[view.state] ?? "Post";
      mark(pen, pixel(view.route.at(-1)), "#b91c1c", goal, -1);
    }
    mark(pen, pixel(here), "#16202c", "You", 1);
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
  Object.assign(pen, { fillStyle, strokeStyle: "#fff", lineWidth: 5 });
  Object.assign(pen, { font: "700 14px sans-serif", textAlign: "center", textBaseline: "middle" });
  pen.beginPath();
  pen.arc(x, y, 8, 0, 2 * Math.PI);
  pen.stroke();
  pen.fill();
  pen.strokeText(name, x, y + 19 * side);
  pen.fillText(name, x, y + 19 * side);
}
