// What the page says about a view of the unit.

const STATES = {
  idle: "Free",
  responding: "Responding",
  on_scene: "On scene",
  transporting: "Transporting",
  handover: "At hospital",
  off_duty: "Out of service",
};
const IDLE_STATES = { withdrawn: "Out of service", off_shift: "Off shift", on_break: "On break" };
const FIX_NOTES = {
  lost: "No GPS fix. Your position is an estimate.",
  off_map: "Your GPS position is off the map.",
};
const ALARMS = {
  disk_full: "This vehicle's computer has a full disk. Carry on, leave it switched on, and tell control.",
  disk_failed: "This vehicle's computer cannot write to its disk. Carry on, leave it switched on, and tell control.",
  protocol_failed: "This vehicle's program had a fault and started again. Check your order, and tell control.",
};
const NO_BROKER = "No contact with control. Calls and changes may not reach you. Use the radio.";

export const needName = (need) => (need === "ambulance" ? "Any ambulance" : need);

function duration(seconds) {
  const minutes = Math.max(Math.ceil(seconds / 60), 0);
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function stateName({ state, duty }) {
  return (state === "idle" && IDLE_STATES[duty]) || STATES[state];
}

export function unitLine({ unit_type: type, shift_end_s: endS, time_s: nowS }) {
  return [type !== "ambulance" && type, endS !== null && `${duration(endS - nowS)} of shift left`]
    .filter(Boolean)
    .join(" · ");
}

export function isRelieved({ state, change, order }) {
  return state === "on_scene" && change?.reason === "relieved" && change.call === order.id;
}

export function headline(view) {
  const { state, duty, order, hospital, route } = view;
  if (state === "responding") return order.accepted ? "Drive to the patient" : "New call";
  if (state === "on_scene") return isRelieved(view) ? "You may leave" : "With the patient";
  if (state === "transporting") return `Drive to ${hospital?.name ?? "hospital"}`;
  if (state === "handover") return `Hand over${hospital ? ` at ${hospital.name}` : ""}`;
  if (state === "off_duty" || duty === "withdrawn") return "You get no calls";
  if (duty === "off_shift") return route.length ? "Drive to your station" : "You are off shift";
  if (route.length) return duty === "winding_down" ? "Drive to your station" : "Drive to your post";
  return duty === "on_break" ? "Take your break" : "Wait here";
}

export function subject(view) {
  const { state, duty, order, speciality } = view;
  if (order) {
    const need = order.goes_first ? `go first, ${order.need} follows` : order.need !== "ambulance" && `as ${order.need}`;
    const purpose = state === "responding" || state === "on_scene" ? need : speciality;
    return [`Priority ${order.priority}`, `call ${order.id}`, purpose].filter(Boolean).join(" · ");
  }
  if (duty === "withdrawn") return "A dispatcher has taken you out of service, and can put you back.";
  if (state !== "idle") return "";
  if (duty === "off_shift") return "You get no calls until your next shift.";
  if (duty === "on_break") return `${duration(view.break_end_s - view.time_s)} of break left. Urgent calls only.`;
  if (duty === "winding_down") return "Your shift is about to end. Urgent calls only.";
  return view.has_broker ? "No call. The next one appears here." : "No call.";
}

export function way({ route, distance_m: distanceM, eta_s: etaS }) {
  return route.length ? `${(distanceM / 1000).toFixed(1)} km · ${duration(etaS)}` : "";
}

/** Why the order has changed, until the crew has seen it. */
export function news({ change, unanswered, order, hospital, duty }) {
  if (unanswered) return `Call ${unanswered} was not answered, so you were put out of service.`;
  if (!change || change.seen) return "";
  const old = `call ${change.call}`;
  const dispatcher = change.call
    ? `A dispatcher has taken you off ${old}.`
    : `A dispatcher has ${order && order.received_s <= change.time_s ? "chosen you for this call" : "sent you to a post"}.`;
  const back = duty === "withdrawn" ? "" : " You are now back in service.";
  const reasons = {
    cancelled: `Call ${change.call} is cancelled.`,
    not_needed: `You are no longer needed at ${old}.`,
    another_unit: `Another unit has taken ${old}.`,
    more_urgent_call: `A more urgent call replaces ${old}.`,
    other_call: `Another call replaces ${old}, as that saves time overall.`,
    dispatcher,
    out_of_service: `A dispatcher has taken you out of service${change.call ? `, and off ${old}` : ""}.${back}`,
    restart: `This vehicle's program started again, so ${old} was given out afresh.`,
    relieved: `You are relieved at ${old}. Hand over, and report free.`,
    closure: "Your route has changed, because a road has closed or reopened.",
    diversion: `Your hospital has gone on diversion.${hospital ? ` Go to ${hospital.name} instead.` : ""}`,
  };
  return reasons[change.reason] ?? "Your order has changed.";
}

export function faults({ has_broker: hasBroker, alarms }) {
  const own = alarms.map((alarm) => ALARMS[alarm] ?? `Tell control: ${alarm}.`);
  return [...(hasBroker ? [] : [NO_BROKER]), ...own].join(" ");
}

function closureNote(closures, isEntered, sentence) {
  const met = closures.filter(({ entered }) => entered === isEntered);
  const streets = [...new Set(met.map(({ street }) => street).filter(Boolean))].join(", ");
  return met.length && `${sentence}${streets && `: ${streets}`}.`;
}

export function notes(view) {
  const { state, duty, next_order: next, hospital, asked, closures } = view;
  return [
    next && `Next: call ${next.id}, priority ${next.priority}${next.address && `, ${next.address}`}.`,
    asked.length && `You have asked for: ${asked.map(needName).join(", ")}.`,
    state === "transporting" && view.diverted.includes(hospital?.name) && `${hospital.name} is on diversion.`,
    closureNote(closures, true, "Your route enters a closure"),
    closureNote(closures, false, "Keep to this route. It avoids a closure"),
    view.order && duty === "withdrawn" && "After this patient you are out of service.",
    view.order && duty === "off_shift" && "Your shift is over. This is your last call.",
    FIX_NOTES[view.fix],
  ];
}
