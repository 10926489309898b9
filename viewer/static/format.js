// How states and times are written.

import { element, glyph, setAttribute } from "./dom.js";

export const STATE_NAMES = {
  idle: "Free",
  responding: "Responding",
  on_scene: "On scene",
  transporting: "Transporting",
  handover: "Handover",
  off_duty: "Off duty",
  lost: "Lost",
};

export const stateOf = (unit) => (unit.lost_s === null ? unit.state : "lost");

export const LINK_FAULT_NAMES = { no_peers: "No peers", one_way: "One-way link", relayed: "Relayed" };

/** The name of the worst thing wrong with a unit's links, or "". Being lost is worse still. */
export const linkFaultOf = (unit) => (unit.lost_s === null && LINK_FAULT_NAMES[unit.link_faults[0]?.kind]) || "";

/** A state's sign. Its shape and glyph tell the state, with no help from colour. */
export function badge(state = "idle") {
  const made = element("span", "badge", glyph(state));
  made.dataset.state = state;
  return made;
}

export function updateBadge(target, unit) {
  setAttribute(target, "data-state", stateOf(unit));
  setAttribute(target.querySelector("use"), "href", `#glyph-${stateOf(unit)}`);
  target.style.setProperty("--cell", unit.colour);
}

/** As 4:05, or 1:04:05. */
export function duration(seconds) {
  if (seconds == null) return "–";
  const whole = Math.max(Math.round(seconds), 0);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

/** Writes scenario time as the city's own clocks show it. */
export function localClock(city, extra = {}) {
  const options = { hour: "2-digit", minute: "2-digit", second: "2-digit", ...extra };
  let format;
  try {
    format = new Intl.DateTimeFormat("en-GB", { ...options, timeZone: city.timezone });
  } catch {
    format = new Intl.DateTimeFormat("en-GB", { ...options, timeZone: "UTC", timeZoneName: "short" });
  }
  return (timeS) => format.format((city.origin_unix_s + timeS) * 1000);
}
