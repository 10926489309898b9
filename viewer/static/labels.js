// Street names, along the straight stretches of the streets in view. Part of the streets' worker.

const FONT = '11px -apple-system, "Segoe UI", Roboto, "Noto Sans", "Liberation Sans", sans-serif';
const LEAST_PX_PER_M = [0.05, 0.05, 0.05, 0.07, 0.1, 0.2, 0.2, 0.2, 0.4, 0.4]; // by road class
const MOST_BEND = 1.02; // of a stretch's length to its chord
const SAME_NAME_PX = 280;
const SQUARE_PX = 12;

/** Joins the pieces of one name, end to end, into lines of [x, y]. */
function* chains(pieces) {
  const at = new Map();
  for (const piece of pieces) {
    for (const end of [piece.tail, piece.head]) at.set(end, [...(at.get(end) ?? []), piece]);
  }
  const onward = (vertex) => {
    const points = [];
    for (let piece; (piece = at.get(vertex).find(({ isUsed }) => !isUsed)); ) {
      piece.isUsed = true;
      points.push(...(piece.tail === vertex ? piece.points : piece.points.toReversed()).slice(1));
      vertex = piece.tail === vertex ? piece.head : piece.tail;
    }
    return points;
  };
  for (const piece of pieces) {
    if (piece.isUsed) continue;
    piece.isUsed = true;
    yield { kind: piece.kind, points: [...onward(piece.tail).reverse(), ...piece.points, ...onward(piece.head)] };
  }
}

const distance = ([x, y], [toX, toY]) => Math.hypot(toX - x, toY - y);

/** Each spot of a line where a text of this width lies straight, as [x, y, angle]. */
function* spots(points, width) {
  for (let from = 0, to = 0, length = 0; from < points.length - 1; from++) {
    for (; length < width && to < points.length - 1; to++) length += distance(points[to], points[to + 1]);
    if (length < width) return;
    const [[x, y], [toX, toY]] = [points[from], points[to]];
    if (length <= MOST_BEND * distance(points[from], points[to])) {
      const count = Math.ceil(length / SAME_NAME_PX);
      for (let part = 0.5 / count; part < 1; part += 1 / count) {
        yield [x + part * (toX - x), y + part * (toY - y), Math.atan((toY - y) / (toX - x))];
      }
    }
    length -= distance(points[from], points[from + 1]);
  }
}

export class StreetLabels {
  #pieces = new Map();
  #taken = new Set();

  constructor(streets, { names, of_street }, pxPerM) {
    Object.assign(this, { streets, names, ofStreet: of_street, pxPerM });
  }

  add(street, line) {
    const [name, kind] = [this.ofStreet[street], this.streets.roadClass[street]];
    if (name < 0 || this.pxPerM < LEAST_PX_PER_M[kind]) return;
    const points = Array.from({ length: line.length / 2 }, (_, i) => [line[2 * i], line[2 * i + 1]]);
    if (!this.#pieces.has(name)) this.#pieces.set(name, []);
    this.#pieces.get(name).push({ kind, points, tail: this.streets.tail[street], head: this.streets.head[street] });
  }

  /** Main roads take their places first. */
  draw(pen) {
    Object.assign(pen, { font: FONT, textAlign: "center", textBaseline: "middle", lineWidth: 3.5 });
    Object.assign(pen, { fillStyle: "#16202c", strokeStyle: "#f7f6f2" });
    const lines = [...this.#pieces].flatMap(([name, pieces]) => {
      const shared = { text: this.names[name], written: [] };
      return [...chains(pieces)].map((chain) => ({ ...chain, ...shared }));
    });
    lines.sort((a, b) => a.kind - b.kind || b.points.length - a.points.length);
    for (const { text, points, written } of lines) {
      const { width } = pen.measureText(text);
      for (const [x, y, angle] of spots(points, width)) {
        if (written.some((other) => distance(other, [x, y]) < SAME_NAME_PX) || !this.#take(x, y, angle, width)) continue;
        written.push([x, y]);
        pen.save();
        pen.translate(x, y);
        pen.rotate(angle);
        pen.strokeText(text, 0, 0);
        pen.fillText(text, 0, 0);
        pen.restore();
      }
    }
  }

  /** Claims the squares under a text and around it, unless another text has one of them. */
  #take(x, y, angle, width) {
    const squares = [];
    for (let along = -width / 2; along <= width / 2 + SQUARE_PX / 2; along += SQUARE_PX / 2) {
      squares.push(Math.floor((x + along * Math.cos(angle)) / SQUARE_PX) + 4096 * Math.floor((y + along * Math.sin(angle)) / SQUARE_PX));
    }
    if (squares.some((square) => this.#taken.has(square))) return false;
    for (const square of squares) {
      for (const row of [-4096, 0, 4096]) for (const column of [-1, 0, 1]) this.#taken.add(square + row + column);
    }
    return true;
  }
}
