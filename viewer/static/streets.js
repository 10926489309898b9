// A worker that draws the streets, so that the page stays free to pan.
//
// A view has two layers. The cover, drawn once, is paper with the streets cut out of it.
// The tint under it gives each spot the colour of the nearest street. New cells change only the
// tint, which costs the same however many streets there are.

import { StreetLabels } from "./labels.js";

const PAPER = [247, 246, 242];
const SPOT_PX = 2;
const LAND_TINT = 0.24;
const CLOSE_LAND_TINT = 0.14; // zoomed in, where a cell fills the screen
const REACH_M = 260; // how far from a street the land is tinted
const LEAST_REACH_PX = 9;
const WIDTHS_M = [34, 30, 26, 22, 17, 10, 9, 7, 5, 5]; // by road class
const LEAST_WIDTHS_PX = [2, 1.8, 1.5, 1.2, 1, 0.6, 0.6, 0.5, 0.4, 0.4];
const STREETS_A_STROKE = 100; // one huge path is far slower to draw than many small ones
const BORDER_INK = 0xff000000;
const FAR = 2 ** 30;

let streets;
let names; // they come later, since the map is of use without them
let cover;
let nearest; // for each spot of the present view, a vertex, or -1

/** Reads what `viewer/streets.py` packs, into Web Mercator with the world as a unit square. */
function unpack(buffer) {
  const [vertexCount, count, bendCount] = new Uint32Array(buffer, 0, 3);
  const degrees = new Float32Array(buffer, 12, 2 * (vertexCount + bendCount));
  const indices = new Uint32Array(buffer, 12 + degrees.byteLength, 3 * count + 1);
  const roadClass = new Uint8Array(buffer, indices.byteOffset + indices.byteLength, count);
  const x = new Float64Array(vertexCount + bendCount).map((_, i) => degrees[2 * i + 1] / 360 + 0.5);
  const y = x.map((_, i) => 0.5 - Math.atanh(Math.sin((degrees[2 * i] * Math.PI) / 180)) / Math.PI / 2);
  return {
    x, y, count, roadClass,
    tail: indices.subarray(0, count),
    head: indices.subarray(count, 2 * count),
    firstBend: indices.subarray(2 * count).map((bend) => bend + vertexCount),
    worldM: 40_075_000 * Math.cos((degrees[0] * Math.PI) / 180),
  };
}

/** Calls `visit(street, line)` for each street in view, with its pixels as x, y, x, y... */
function eachStreet(view, visit) {
  const { x, y, count, tail, head, firstBend } = streets;
  const worldPx = 256 * 2 ** view.zoom;
  const line = [];
  let sides; // those sides of the view that all of the street lies beyond
  const add = (point, isEnd) => {
    const [px, py] = [x[point] * worldPx - view.left, y[point] * worldPx - view.top];
    sides &= (px < 0) | ((px > view.width) << 1) | ((py < 0) << 2) | ((py > view.height) << 3);
    const last = line.length - 2;
    if (isEnd || Math.abs(px - line[last]) + Math.abs(py - line[last + 1]) > 1.5) line.push(px, py);
  };
  for (let street = 0; street < count; street++) {
    line.length = 0;
    sides = 15;
    add(tail[street], true);
    for (let bend = firstBend[street]; bend < firstBend[street + 1]; bend++) add(bend, false);
    add(head[street], true);
    if (!sides) visit(street, line);
  }
}

/** Marks the spots under a street: the first half for its tail, the rest for its head. */
function markStreet(street, line, spots) {
  const { columns, rows, vertex } = spots;
  const lengthOf = (i) => Math.sqrt((line[i + 2] - line[i]) ** 2 + (line[i + 3] - line[i + 1]) ** 2);
  let toMiddle = 0;
  for (let i = 0; i + 2 < line.length; i += 2) toMiddle += lengthOf(i) / 2;
  for (let i = 0; i + 2 < line.length; i += 2) {
    const length = lengthOf(i);
    const steps = Math.ceil(length / SPOT_PX) || 1;
    for (let step = 0; step <= steps; step++) {
      const part = step / steps;
      const column = Math.floor((line[i] + part * (line[i + 2] - line[i])) / SPOT_PX);
      const row = Math.floor((line[i + 1] + part * (line[i + 3] - line[i + 1])) / SPOT_PX);
      if (column >= 0 && column < columns && row >= 0 && row < rows) {
        vertex[row * columns + column] = (part * length < toMiddle ? streets.tail : streets.head)[street];
      }
    }
    toMiddle -= length;
  }
}

/** Gives every spot the vertex of the nearest marked one. Returns the squared distances. */
function spread({ columns, rows, vertex }) {
  const squared = vertex.map((marked) => (marked < 0 ? FAR : 0));
  const [across, down] = [new Int16Array(vertex.length), new Int16Array(vertex.length)];
  const borrow = (spot, stepAcross, stepDown) => {
    const from = spot + stepDown * columns + stepAcross;
    if (vertex[from] < 0) return;
    const dx = across[from] + stepAcross;
    const dy = down[from] + stepDown;
    if (dx * dx + dy * dy < squared[spot]) {
      squared[spot] = dx * dx + dy * dy;
      vertex[spot] = vertex[from];
      across[spot] = dx;
      down[spot] = dy;
    }
  };
  for (const way of [1, -1]) {
    for (let row = way > 0 ? 1 : rows - 2; row >= 0 && row < rows; row += way) {
      const [start, end] = [row * columns, (row + 1) * columns];
      for (let spot = start; spot < end; spot++) borrow(spot, 0, -way);
      for (let spot = start + 1; spot < end; spot++) borrow(spot, -1, 0);
      for (let spot = end - 2; spot >= start; spot--) borrow(spot, 1, 0);
    }
  }
  return squared;
}

function drawCover(view) {
  const [columns, rows] = [Math.ceil(view.width / SPOT_PX), Math.ceil(view.height / SPOT_PX)];
  nearest = { columns, rows, vertex: new Int32Array(columns * rows).fill(-1) };
  const pxPerM = (256 * 2 ** view.zoom) / streets.worldM;
  const paths = WIDTHS_M.map(() => []);
  const counts = WIDTHS_M.map(() => 0);
  const labels = view.hasNames && names ? new StreetLabels(streets, names, pxPerM) : null;
  eachStreet(view, (street, line) => {
    labels?.add(street, line);
    markStreet(street, line, nearest);
    const kind = Math.min(streets.roadClass[street], paths.length - 1);
    if (counts[kind]++ % STREETS_A_STROKE === 0) paths[kind].push(new Path2D());
    const path = paths[kind].at(-1);
    path.moveTo(line[0], line[1]);
    for (let i = 2; i < line.length; i += 2) path.lineTo(line[i], line[i + 1]);
  });

  const reach = Math.max(REACH_M * pxPerM, LEAST_REACH_PX) / SPOT_PX;
  const squared = spread(nearest);
  const landTint = pxPerM > 0.3 ? CLOSE_LAND_TINT : LAND_TINT;
  const land = new ImageData(columns, rows);
  new Uint32Array(land.data.buffer).fill(PAPER[0] | (PAPER[1] << 8) | (PAPER[2] << 16));
  for (let spot = 0; spot < squared.length; spot++) {
    const closeness = Math.min(Math.max(3 * (1 - Math.sqrt(squared[spot]) / reach), 0), 1);
    land.data[4 * spot + 3] = 255 * (1 - landTint * closeness);
  }

  const canvas = new OffscreenCanvas(view.width * view.ratio, view.height * view.ratio);
  const pen = canvas.getContext("2d");
  pen.scale(view.ratio, view.ratio);
  pen.drawImage(canvasOf(land), 0, 0, columns * SPOT_PX, rows * SPOT_PX);
  Object.assign(pen, { globalCompositeOperation: "destination-out", lineCap: "round", lineJoin: "round" });
  paths.forEach((batches, kind) => {
    pen.lineWidth = Math.max(Math.min(WIDTHS_M[kind] * pxPerM, WIDTHS_M[kind] / 3), LEAST_WIDTHS_PX[kind]);
    pen.globalAlpha = kind < 5 ? 0.8 : Math.min(0.3 + 6 * pxPerM, 0.65);
    for (const path of batches) pen.stroke(path);
  });
  labels?.draw(Object.assign(pen, { globalCompositeOperation: "source-over", globalAlpha: 1 }));
  return canvas;
}

/** With `hasBorders`, a dark seam parts the cells, so that no colour vision is needed to see them. */
function drawTint(field, colours, hasBorders) {
  const { columns, rows, vertex } = nearest;
  const inks = Uint32Array.from(colours, (hex) => {
    const rgb = parseInt(hex.slice(1), 16);
    return 0xff000000 | ((rgb & 0xff) << 16) | (rgb & 0xff00) | (rgb >> 16);
  });
  const tint = new ImageData(columns, rows);
  const pixels = new Uint32Array(tint.data.buffer);
  for (let spot = 0; spot < pixels.length; spot++) {
    if (vertex[spot] < 0) continue;
    const own = field[vertex[spot]] ?? 0;
    const isInside = spot > columns && spot % columns > 0;
    const isBorder = hasBorders && isInside && (field[vertex[spot - 1]] !== own || field[vertex[spot - columns]] !== own);
    pixels[spot] = isBorder ? BORDER_INK : inks[own];
  }
  return canvasOf(tint);
}

function canvasOf(image) {
  const canvas = new OffscreenCanvas(image.width, image.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

onmessage = ({ data }) => {
  if (data.packed) streets = unpack(data.packed);
  else if (data.names) names = data;
  else draw(data);
};

function draw({ view, field, colours, hasBorders }) {
  if (view) cover = drawCover(view);
  // One opaque picture is the cheapest thing for the page to move about.
  const canvas = new OffscreenCanvas(cover.width, cover.height);
  const pen = canvas.getContext("2d", { alpha: false });
  pen.drawImage(drawTint(field, colours, hasBorders), 0, 0, cover.width, cover.height);
  pen.drawImage(cover, 0, 0);
  const picture = canvas.transferToImageBitmap();
  postMessage({ view, picture }, [picture]);
}
