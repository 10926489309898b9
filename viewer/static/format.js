// How states and times are written.

import { element, glyph, setAttribute } from "./dom.js";

export const STATE_NAMES = {
  idle: "Free",
  on_break: "On break",
  unaccepted: "Not accepted",
  responding: "Responding",
  on_scene: "On scene",
  transporting: "Transporting",
  handover: "Handover",
  off_duty: "Off duty",
  out_of_service: "Out of service",
  lost: "Lost",
  absent: "Not started",
};

/** The state to show for a unit in a frame or on the roster. */
export function stateOf(unit) {
  const { state } = unit;
  if (!state) return "absent";
  if (state === "off_duty") return unit.out_of_service || unit.unanswered_call ? "out_of_service" : state;
  if (!unit.connected) return "lost";
  if (state === "responding" && unit.accepted === false) return "unaccepted";
  return state === "idle" && unit.on_break ? "on_break" : state;
}

export const PRIORITIES = ["Life-threatening", "Urgent", "Routine"];

export function prioritySign(priority) {
  const sign = element("b", "priority", `P${priority}`);
  sign.dataset.priority = priority;
  return sign;
}

export const whereIs = (call) => call.address || (call.near ? `Near ${call.near}` : `${call.lat.toFixed(5)}, ${call.lon.toFixed(5)}`);

export const metresApart = (one, other) => L.latLng(one.lat, one.lon).distanceTo([other.lat, other.lon]);

export const distance = (metres) => (metres < 950 ? `${Math.round(metres / 10) * 10} m` : `${(metres / 1000).toFixed(1)} km`);

/** An order or an override, as `fill` takes it. */
export const lineOf = ({ text, state, meets_need, stand_in }) => [text, meets_need === false && !stand_in && state === "on_its_way" ? "unfit" : state];

/** Writes needs as "ALS × 2, engine". */
export function describeNeeds(needs) {
  const counted = (need) => needs.filter((other) => other === need).length;
  return [...new Set(needs)].map((need) => (counted(need) > 1 ? `${need} × ${counted(need)}` : need)).join(", ");
}

export const LINK_FAULT_NAMES = { no_peers: "No peers", one_way: "One-way link", relayed: "Relayed" };

/** The name of the worst thing wrong with a unit's links, or "". Being lost is worse still. */
export const linkFaultOf = (unit) => (unit.connected && LINK_FAULT_NAMES[unit.link_faults[0]?.kind]) || "";

export const warningOf = (unit) => [linkFaultOf(unit), unit.position_warning].filter(Boolean).join(" · ");

/** A state's sign. Its shape and glyph tell the state, with no help from colour. */
export function badge(state = "idle") {
  const made = element("span", "badge", glyph(state));
  made.dataset.state = state;
  return made;
}

export function updateBadge(target, unit, colour = "") {
  setAttribute(target, "data-state", stateOf(unit));
  setAttribute(target.querySelector("use"), "href", `#glyph-${stateOf(unit)}`);
  if (target.style.getPropertyValue("--cell") !== colour) target.style.setProperty("--cell", colour);
}

/** Writes a duration as 4:05, or 1:04:05. */
export function duration(seconds) {
  if (seconds == null) return "–";
  const whole = Math.max(Math.round(seconds), 0);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

/** Writes scenario time as the city's own clocks show it. */
export function localClock(city, extra = {}, locale = "en-GB") {
  const options = { hour: "2-digit", minute: "2-digit", second: "2-digit", ...extra };
  let format;
  try {
    format = new Intl.DateTimeFormat(locale, { ...options, timeZone: city.timezone });
  } catch {
    format = new Intl.DateTimeFormat(locale, { ...options, timeZone: "UTC", timeZoneName: "short" });
  }
  return (timeS) => format.format((city.origin_unix_s + timeS) * 1000);
}

/** Writes scenario time as a `datetime-local` field holds it. Swedish has the order of ISO 8601. */
export function localInput(city) {
  const clock = localClock(city, { year: "numeric", month: "2-digit", day: "2-digit" }, "sv");
  return (timeS) => clock(timeS).replace(" ", "T").slice(0, 16);
}

/** The second pass corrects for a change of the clocks between the first guess and the answer. */
export function fromLocalInput(city, text) {
  const [write, readS] = [localInput(city), (local) => Date.parse(`${local}Z`) / 1000];
  const closer = (timeS) => timeS + readS(text) - readS(write(timeS));
  return closer(closer(readS(text) - city.origin_unix_s));
}
