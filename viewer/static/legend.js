// What the colours and signs mean.

import { byId, element, glyph, setText } from "./dom.js";
import { RAMPS } from "./palette.js";
import { STATE_NAMES, badge, prioritySign } from "./format.js";

const NOTES = {
  cells: "A cell is the streets that one free unit reaches before any other.",
  time: "Minutes from the nearest free unit.",
  preparedness: "Free units nearby for each call expected. Dark is least prepared.",
};
const NOBODY_FREE = "No unit is free, so there are no cells.";
const TOO_LARGE = "This city is too large to work out preparedness as it runs.";

export class Legend {
  #layer = null;

  constructor(city) {
    this.bands = { time: city.bands.time.map((s) => s / 60), preparedness: city.bands.preparedness };
    const key = (sign, text, className = "") => element("li", className, element("i", "", sign), text);
    const line = (kind) => element("span", `line ${kind}`);
    const states = Object.entries(STATE_NAMES).filter(([state]) => state !== "absent");
    byId("keys").append(
      ...states.map(([state, name]) => key(badge(state), name)),
      key(prioritySign(1), "Call, with its wait"),
      key(element("span", "place hospital", glyph("handover")), "Hospital", "for-places"),
      key(element("span", "place station", glyph("station")), "Station", "for-places"),
      key(line("closed"), "Closed road"),
      key(line("link"), "Neighbours", "for-links"),
      key(line("bid"), "Asked to bid"),
      key(line("responding"), "To a patient", "for-routes"),
      key(line("transporting"), "To hospital", "for-routes"),
      key(line("post"), "To a post", "for-routes"),
      key(element("span", "dot"), "Calls expected", "for-demand"),
    );
  }

  show({ layer, field, units }) {
    const isEmpty = layer === "cells" && !units.some((unit) => unit.has_cell);
    setText(byId("layer-note"), field === null ? TOO_LARGE : isEmpty ? NOBODY_FREE : NOTES[layer]);
    if (layer === this.#layer) return;
    if (this.#layer && layer !== "cells") byId("legend").open = true;
    this.#layer = layer;
    byId("scale").replaceChildren(
      ...RAMPS[layer].map((colour, index) => {
        const band = element("li", "", element("span", "", String(this.bands[layer][index] ?? "")));
        band.style.setProperty("--band", colour);
        return band;
      }),
    );
  }
}
