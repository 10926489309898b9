// Red and amber are kept for calls and for the units that answer them.

// Any two differ plainly under deuteranopia and protanopia too. A test simulates both.
export const CELLS = ["#0080af", "#af9f46", "#804060", "#00bf9f", "#40308f", "#af9fdf", "#004d00"];

export const NO_CELL = "#9aa3ad";

// From well served to badly served. Lightness falls throughout, so any colour vision can read it.
const RAMP = ["#a5d62b", "#4fbf5e", "#1c9f8a", "#23759e", "#4447a0", "#5c1a80", "#3a0030"];
export const RAMPS = { cells: [], time: RAMP, preparedness: RAMP.toReversed() };

export function faded(hex) {
  const towardGrey = (pair) => Math.round(0.25 * parseInt(pair, 16) + 155).toString(16);
  return hex.replace(/\w\w/g, towardGrey);
}

/** Each unit comes after only a few of its neighbours, so a few colours are enough. */
function smallestLast(around) {
  const degrees = new Map(around.map((others, index) => [index, others.length]));
  const order = [];
  while (degrees.size) {
    let least = null;
    for (const [index, degree] of degrees) if (least === null || degree < degrees.get(least)) least = index;
    degrees.delete(least);
    order.push(least);
    for (const other of around[least]) if (degrees.has(other)) degrees.set(other, degrees.get(other) - 1);
  }
  return order.reverse();
}

/** A unit keeps its colour until its cell meets another of the same. */
export class CellColours {
  #chosen = new Map();
  #wasFree = new Set();

  of(id) {
    return CELLS[this.#chosen.get(id)];
  }

  assign(units, borders) {
    const around = units.map(() => []);
    for (const [one, other] of borders) {
      around[one].push(other);
      around[other].push(one);
    }
    for (const { id } of units) {
      if (!this.#chosen.has(id)) this.#chosen.set(id, this.#chosen.size % CELLS.length);
    }
    const chosen = units.map(({ id }) => this.#chosen.get(id));
    const unused = (others) => {
      const count = (colour) => chosen.filter((one) => one === colour).length;
      const free = [...CELLS.keys()].filter((colour) => others.every((other) => chosen[other] !== colour));
      return free.sort((a, b) => count(a) - count(b))[0];
    };
    const clashes = (index, others) => others.some((other) => chosen[other] === chosen[index]);
    units.forEach(({ id }, index) => {
      const isNewcomer = !this.#wasFree.has(id);
      if (isNewcomer && clashes(index, around[index])) chosen[index] = unused(around[index]) ?? chosen[index];
    });
    if (borders.some(([one, other]) => chosen[one] === chosen[other])) {
      const settled = new Set();
      for (const index of smallestLast(around)) {
        const before = around[index].filter((other) => settled.has(other));
        if (clashes(index, before)) chosen[index] = unused(around[index]) ?? unused(before) ?? chosen[index];
        settled.add(index);
      }
    }
    this.#wasFree = new Set(units.filter((_, index) => around[index].length).map(({ id }) => id));
    units.forEach((unit, index) => {
      this.#chosen.set(unit.id, chosen[index]);
      unit.colour = CELLS[chosen[index]];
    });
  }
}
