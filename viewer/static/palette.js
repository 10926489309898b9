// Red and amber are kept for calls and for the units that answer them.

const CELLS = [
  "#2f7ed8", "#0f9d8a", "#8a5cd0", "#b8960c", "#d6569f", "#4c9f38",
  "#12a5cf", "#a8683c", "#4a52c4", "#84952a", "#b04fc0", "#5b7f95",
];

export const NO_CELL = "#9aa3ad";

// From well served to badly served. Lightness falls throughout, so any colour vision can read it.
const RAMP = ["#a5d62b", "#4fbf5e", "#1c9f8a", "#23759e", "#4447a0", "#5c1a80", "#3a0030"];
export const RAMPS = { cells: [], time: RAMP, preparedness: RAMP.toReversed() };

export function faded(hex) {
  const towardGrey = (pair) => Math.round(0.25 * parseInt(pair, 16) + 155).toString(16);
  return hex.replace(/\w\w/g, towardGrey);
}

/** A unit keeps its colour until its cell meets another of the same. */
export class CellColours {
  #chosen = new Map();
  #wasFree = new Set();

  assign(units, borders) {
    const around = units.map(() => []);
    for (const [one, other] of borders) {
      around[one].push(units[other].id);
      around[other].push(units[one].id);
    }
    for (const { id } of units) {
      if (!this.#chosen.has(id)) this.#chosen.set(id, this.#chosen.size % CELLS.length);
    }
    // Newcomers give way first.
    const order = [...units.keys()];
    order.sort((a, b) => this.#wasFree.has(units[a].id) - this.#wasFree.has(units[b].id));
    for (const index of order) {
      const taken = new Set(around[index].map((id) => this.#chosen.get(id)));
      let colour = this.#chosen.get(units[index].id);
      for (let tries = 0; taken.has(colour) && tries < CELLS.length; tries++) {
        colour = (colour + 1) % CELLS.length;
      }
      this.#chosen.set(units[index].id, colour);
    }
    this.#wasFree = new Set(units.filter((_, index) => around[index].length).map(({ id }) => id));
    for (const unit of units) unit.colour = CELLS[this.#chosen.get(unit.id)];
  }
}
