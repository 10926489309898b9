// Canvases that lie on the map, and the streets drawn on one of them.

/** What is in sight, with a margin on every side, in Leaflet's pixels at the present zoom. */
export function viewOf(map, margin) {
  const size = map.getSize();
  const even = (pixels) => 2 * Math.ceil(pixels / 2);
  const [width, height] = [even(size.x + 2 * margin), even(size.y + 2 * margin)];
  const corner = map.getPixelBounds().min.round();
  const ratio = devicePixelRatio > 1.2 ? 2 : 1;
  return { zoom: map.getZoom(), left: corner.x - margin, top: corner.y - margin, width, height, ratio };
}

/** A canvas that Leaflet pans and zooms with the map until it is laid down again. */
export class Sheet {
  constructor(map, className) {
    this.map = map;
    this.canvas = document.createElement("canvas");
    this.overlay = L.svgOverlay(this.canvas, map.getBounds(), { className }).addTo(map);
  }

  layOver({ zoom, left, top, width, height }) {
    const corners = [[left, top], [left + width, top + height]];
    this.overlay.setBounds(L.latLngBounds(corners.map((corner) => this.map.unproject(corner, zoom))));
  }

  show(bitmap) {
    const { canvas } = this;
    if (canvas.width !== bitmap.width) canvas.width = bitmap.width;
    if (canvas.height !== bitmap.height) canvas.height = bitmap.height;
    canvas.getContext("bitmaprenderer", { alpha: false }).transferFromImageBitmap(bitmap);
  }
}

const MARGIN_PX = 256;

export class Ground {
  #worker = new Worker(new URL("streets.js", import.meta.url), { type: "module" });
  #paint = null;
  #signature = "";
  #view = null;
  #isStale = false;
  #isBusy = false;
  #hasNames = true;

  constructor(map, motion, packedStreets) {
    Object.assign(this, { map, motion });
    this.sheet = new Sheet(map, "streets");
    this.#worker.postMessage({ packed: packedStreets }, [packedStreets]);
    this.drawn = new Promise((resolve, reject) => {
      this.#worker.onerror = reject;
      this.#worker.onmessage = ({ data }) => resolve(this.#receive(data));
    });
    map.on("move moveend", () => this.#draw());
  }

  name(names) {
    this.#worker.postMessage(names);
    this.showNames(this.#hasNames);
  }

  showNames(hasNames) {
    this.#hasNames = hasNames;
    this.#view = null;
    this.#draw();
  }

  /** `field` is base64: for each vertex, the 16-bit index of its colour. */
  colour(field, colours, hasBorders) {
    const signature = colours.join() + field;
    if (signature === this.#signature) return;
    this.#signature = signature;
    const text = atob(field);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    this.#paint = { field: new Uint16Array(bytes.buffer), colours, hasBorders };
    this.#isStale = true;
    this.#draw();
  }

  #draw() {
    if (this.#isBusy || !this.#paint || this.motion.isZooming) return;
    const isCovered = this.#covers(viewOf(this.map, this.motion.isPanning ? 0 : MARGIN_PX / 2));
    if (isCovered && (!this.#isStale || this.motion.isPanning)) return;
    const view = isCovered ? null : (this.#view = { ...viewOf(this.map, MARGIN_PX), hasNames: this.#hasNames });
    this.#worker.postMessage({ ...this.#paint, view });
    this.#isBusy = true;
    this.#isStale = false;
  }

  #covers({ zoom, left, top, width, height }) {
    const view = this.#view;
    return (
      view?.zoom === zoom &&
      view.left <= left && left + width <= view.left + view.width &&
      view.top <= top && top + height <= view.top + view.height
    );
  }

  #receive({ view, picture }) {
    this.#isBusy = false;
    if (this.motion.isZooming) {
      this.#view = null; // a sheet cannot be moved in mid-zoom
      return;
    }
    this.sheet.show(picture);
    if (view) this.sheet.layOver(view);
    this.#draw();
  }
}
