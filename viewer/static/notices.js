// Closed roads and diverted hospitals: their list, their marks on the map, and the card that sets them.

import { newId, pathOf, send } from "./api.js";
import { Keyed, arrange, button, byId, element, fillOptions, onSubmit, setAttribute, setText, show } from "./dom.js";
import { PlaceBox } from "./fields.js";
import { localClock } from "./format.js";

const SPANS_S = [[3600, "1 hour"], [1800, "30 minutes"], [7200, "2 hours"], [14_400, "4 hours"], [43_200, "12 hours"], [86_400, "24 hours"]];
const AROUND_M = 60;
const CLOSED = "#b91c1c";

function boxLayer(page, [west, south, east, north], options) {
  const corners = [page.onMap({ lat: south, lon: west }), page.onMap({ lat: north, lon: east })];
  return L.rectangle(corners, { color: CLOSED, weight: 2, dashArray: "6 4", fillOpacity: 0.12, interactive: false, ...options });
}

function closureLayer(page, { box, lines }) {
  const onMap = (lines ?? []).map((line) => line.map(([lat, lon]) => page.onMap({ lat, lon })));
  return L.featureGroup([
    ...(box ? [boxLayer(page, box)] : []),
    L.polyline(onMap, { color: "#16202c", weight: 7, interactive: false }),
    L.polyline(onMap, { color: "#fbb024", weight: 4, dashArray: "6 6", lineCap: "butt", interactive: false }),
  ]);
}

export class NoticeList {
  constructor(page) {
    this.page = page;
    this.clock = localClock(page.city, { second: undefined, weekday: "short" });
    this.rows = new Keyed(
      (notice) => {
        const { id, hospital } = notice;
        const layer = hospital ? null : closureLayer(page, notice);
        const name = hospital ? `${hospital} diverted` : `${notice.name[0].toUpperCase()}${notice.name.slice(1)} closed`;
        const look = () => {
          if (layer?.getBounds().isValid()) page.map.fitBounds(layer.getBounds(), { maxZoom: 16 });
          else if (hospital) page.reveal(page.positionOf(page.city.hospitals.find((one) => one.name === hospital).at));
        };
        const path = hospital ? pathOf("diversions", hospital) : pathOf("closures", id);
        const [when, lift] = [element("small"), button("lift acts", () => page.act(() => send("DELETE", path)), "Lift")];
        lift.ariaLabel = `Lift: ${name}`;
        return { layer, when, row: element("li", "", button("", look, element("bdi", "", name), when), lift) };
      },
      ({ layer, row }) => {
        layer?.remove();
        row.remove();
      },
    );
  }

  show({ closures, diversions }) {
    const notices = [...diversions, ...closures];
    const keyOf = ({ id, street, box, lines }) => JSON.stringify([id, street, box, lines?.length]);
    const rows = this.rows.sync(notices, keyOf).map(({ layer, when, row }, index) => {
      const { in_force, start_s, end_s } = notices[index];
      setText(when, !in_force ? `from ${this.clock(start_s)}` : end_s === null ? "" : `until ${this.clock(end_s)}`);
      if (in_force) layer?.addTo(this.page.map);
      else layer?.remove();
      return row;
    });
    arrange(byId("notices"), rows);
    this.page.scene.places.divert(diversions.filter(({ in_force }) => in_force).map(({ hospital }) => hospital));
  }
}

export class RoadsCard {
  body = byId("roads-card");
  #id = newId();
  #street = null;
  #corners = [];
  #outline = null;

  constructor(page) {
    this.page = page;
    const [closure, diversion] = [byId("closure-form"), byId("diversion-form")];
    for (const form of [closure, diversion]) fillOptions(form.elements.for_s, SPANS_S);
    fillOptions(diversion.elements.hospital, [["", "…"], ...page.city.hospitals.map(({ name }) => [name, name])]);
    show(diversion, page.city.hospitals.length);
    const onChoose = (place) => {
      this.#street = place?.kind === "street" && !place.caveat.includes("number") ? place.name : null;
      if (place && !this.#street) {
        const around = L.latLng(place.lat, place.lon).toBounds(2 * AROUND_M);
        this.#corners = [around.getSouthWest(), around.getNorthEast()].map(({ lat, lng }) => ({ lat, lon: lng }));
      }
      this.#draw();
      if (place) page.reveal(place, 15);
    };
    this.place = new PlaceBox(byId("closure-place"), { onChoose, next: () => closure.elements.for_s });
    onSubmit(closure, async () => {
      const isSent = await page.act(async () => {
        await this.place.choosing;
        const [street, box] = [this.#street ?? undefined, this.#box];
        if (!street && !box) throw new Error("Choose a street, or click two corners of an area on the map.");
        return send("POST", "closures", { id: this.#id, street, box, for_s: Number(closure.elements.for_s.value) });
      });
      if (isSent) this.#clear();
    });
    diversion.addEventListener("change", () => this.show(page.board));
    onSubmit(diversion, async () => {
      const { hospital, for_s } = diversion.elements;
      if (await page.act(() => send("POST", "diversions", { hospital: hospital.value, for_s: Number(for_s.value) }))) hospital.value = "";
    });
  }

  open() {
    setText(byId("detail-title"), "Roads and hospitals");
    this.#draw();
    this.place.input.focus();
  }

  close() {
    this.#outline?.remove();
  }

  #clear() {
    [this.#id, this.#street, this.#corners] = [newId(), null, []];
    this.place.set("");
    this.#draw();
  }

  show({ diversions }) {
    const { hospital } = byId("diversion-form").elements;
    const isOpen = ({ name }) => name !== hospital.value && !diversions.some((one) => one.in_force && one.hospital === name);
    show(byId("last-hospital"), hospital.value && !this.page.city.hospitals.some(isOpen));
  }

  onMapClick(position) {
    this.#corners = this.#corners.length === 1 ? [...this.#corners, position] : [position];
    this.#draw();
  }

  get #box() {
    if (this.#corners.length < 2) return undefined;
    const [lats, lons] = ["lat", "lon"].map((axis) => this.#corners.map((corner) => corner[axis]).sort((a, b) => a - b));
    return [lons[0], lats[0], lons[1], lats[1]];
  }

  #draw() {
    const [street, box] = [this.#street, this.#box];
    this.#outline?.remove();
    this.#outline = box && boxLayer(this.page, box, { color: "#1d5fb8" }).addTo(this.page.map);
    this.page.pin(this.#corners.length === 1 ? this.#corners[0] : null);
    let note = "Or click two corners of an area on the map.";
    if (this.#corners.length === 1) note = "Now click the opposite corner.";
    else if (box) note = street ? `This closes the part of ${street} in the box.` : "This closes every road in the box.";
    else if (street) note = `This closes every street named ${street}. For a part, click two corners on the map.`;
    setText(byId("closure-note"), note);
    setAttribute(byId("closure-note"), "data-kind", street || box ? "warning" : "");
  }
}
