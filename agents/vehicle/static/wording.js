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
const REJECTIONS = {
  too_rough: "the one that comes is too rough",
  stale: "the one that comes is too old",
  simulated: "the one that comes is simulated",
  impossible: "the one that comes has jumped too far",
  off_map: "the one that comes is off the map",
};
const TURNS = {
  straight: "↑ Straight on",
  bear_left: "↖ Bear left",
  bear_right: "↗ Bear right",
  left: "← Left",
  right: "→ Right",
  back: "↓ Turn back",
};
const OFF_ROUTE_M = 75;
const ALARMS = {
  disk_full: "This vehicle's computer has a full disk. Carry on, leave it switched on, and tell control.",
  disk_failed: "This vehicle's computer cannot write to its disk. Carry on, leave it switched on, and tell control.",
  protocol_failed: "This vehicle's program had a fault and started again. Check your order, and tell control.",
};
const NO_BROKER = "No contact with control. Calls and changes may not reach you. Use the radio.";

/** An id that a broker made may begin with "call-", which would be said twice. */
export const callName = (id, word = "call") => `${word} ${id?.replace(/^call-(?=.)/, "")}`;

export const needName = (need) => (need === "ambulance" ? "Any ambulance" : need);
export const isAllDiverted = ({ hospitals, diverted }) => hospitals.length > 0 && hospitals.every((name) => diverted.includes(name));

export const distance = (metres) => (metres < 995 ? `${Math.round(metres / 10) * 10} m` : `${(metres / 1000).toFixed(1)} km`);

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
  const { state, duty, order, hospital, eta_s: etaS } = view;
  if (state === "responding") return order.accepted ? "Drive to the patient" : "New call";
  if (state === "on_scene") return isRelieved(view) ? "You may leave" : "With the patient";
  if (state === "transporting") return `Drive to ${hospital?.name ?? "hospital"}`;
  if (state === "handover") return `Hand over${hospital ? ` at ${hospital.name}` : ""}`;
  if (state === "off_duty" || duty === "withdrawn") return "You get no calls";
  if (duty === "off_shift") return etaS ? "Drive to your station" : "You are off shift";
  if (etaS) return duty === "winding_down" ? "Drive to your station" : "Drive to your post";
  return duty === "on_break" ? "Take your break" : view.route.length ? "Wait at your post" : "Wait here";
}

export function place({ state, order, post }) {
  return state === "responding" || state === "on_scene" ? order.address : (post ?? "");
}

/** The newest first, since the foot of a long text may be out of view. */
export function callNotes({ order, time_s: nowS }) {
  if (!order) return [];
  const age = (timeS) => (nowS - timeS < 60 ? "just now" : `${duration(nowS - timeS - 59)} ago`);
  const added = order.added_notes.map(({ text, by, time_s: timeS }) => [`${text} (${[by, age(timeS)].filter(Boolean).join(", ")})`, "added"]);
  return [...added.reverse(), order.first_notes];
}

export function subject(view) {
  const { state, duty, order, speciality } = view;
  if (order) {
    const need = order.goes_first ? `go first, ${order.need} follows` : order.need !== "ambulance" && `as ${order.need}`;
    const purpose = state === "responding" || state === "on_scene" ? need : speciality;
    return [`Priority ${order.priority}`, `${callName(order.id)}`, purpose].filter(Boolean).join(" · ");
  }
  if (duty === "withdrawn") return "A dispatcher has taken you out of service, and can put you back.";
  if (state !== "idle") return "";
  if (duty === "off_shift") return "You get no calls until your next shift.";
  if (duty === "on_break") return `${duration(view.break_end_s - view.time_s)} of break left. Urgent calls only.`;
  if (duty === "winding_down") return "Your shift is about to end. Urgent calls only.";
  return view.has_broker ? "No call. The next one appears here." : "No call.";
}

export function way({ distance_m: distanceM, eta_s: etaS }) {
  return etaS ? `${distance(distanceM)} · ${duration(etaS)}` : "";
}

const turnText = ({ way: side, street }) => `${TURNS[side]}${street && ` into ${street}`}`;

export function nextTurns({ turns, fix }) {
  const [first, second] = turns;
  if (!first) return [];
  if (fix === "ok") return [`${distance(first.in_m)} ${turnText(first)}`, second && `then ${turnText(second)}`];
  const streets = [...new Set(turns.map(({ street }) => street).filter(Boolean))].join(", ");
  return ["Tap for the list of turns", streets && `By ${streets}`];
}

export function allTurns({ turns }) {
  return turns.map((turn, index) => `After ${distance(turn.in_m - (turns[index - 1]?.in_m ?? 0))}: ${turnText(turn)}`);
}

export function bannerText({ kind, call, text, time_s: timeS }, view) {
  const { order, next_order: next, hospital, duty } = view;
  const old = `${callName(call)}`;
  const which = call === order?.id ? "" : " for your next call";
  const dispatcher = call
    ? `A dispatcher has taken you off ${old}.`
    : `A dispatcher has ${order && order.received_s <= timeS ? "chosen you for this call" : "sent you to a post"}.`;
  const back = duty === "withdrawn" ? "" : " You are now back in service.";
  const chosen = hospital?.name ?? view.chosen_hospital;
  const texts = {
    notes: `New note${which}:\n${text}`,
    address: `New address${which}:\n${text}`,
    priority: `${callName(call, "Call")} is now priority ${text}.`,
    next_call: `Next comes ${callName(call)}, priority ${next?.priority}. If you are held up, refuse it.`,
    reopened: `${text} is open again, and nearer than ${hospital?.name}.`,
    none_open: `Every hospital${isAllDiverted(view) ? "" : ` with ${view.speciality}`} is on diversion. Call ahead to ${hospital?.name}.`,
    unanswered: `${callName(call, "Call")} was not answered, so you were put out of service.`,
    cancelled: `${callName(call, "Call")} is cancelled.`,
    not_needed: `You are no longer needed at ${old}.`,
    another_unit: `Another unit has taken ${old}.`,
    more_urgent_call: `A more urgent call replaces ${old}.`,
    other_call: `Another call replaces ${old}, as that saves time overall.`,
    moved: `${callName(call, "Call")} is at another place. ${call === order?.id ? "Follow the new route." : "Do not go to the old one."}`,
    undone: `A dispatcher has undone your arrival at ${old}.`,
    hospital: `A dispatcher has chosen your hospital${chosen ? `: ${chosen}` : ""}.`,
    dispatcher,
    out_of_service: `A dispatcher has taken you out of service${call ? `, and off ${old}` : ""}.${back}`,
    restart: `This vehicle's program started again, so ${old} was given out afresh.`,
    relieved: `You are relieved at ${old}. Hand over, and report free.`,
    closure: "Your route has changed, because a road has closed or reopened.",
    diversion: `Your hospital has gone on diversion.${hospital ? ` Go to ${hospital.name} instead.` : ""}`,
  };
  return texts[kind] ?? "Your order has changed.";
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

/** The call's other units, and those that the crew has asked for and control has yet to hear of. */
function backupNotes({ order, asked, unit: self }) {
  const others = order.others;
  const unheard = asked.slice(others.filter(({ asked_by: by }) => by === self).length);
  const fate = ({ unit, has_arrived: hasArrived }) => (unit ? `${unit} ${hasArrived ? "has arrived" : "is on its way"}` : "no unit is coming yet");
  return [
    ...others.map((other) => `${other.asked_by ? "Backup" : "Also needed"} (${other.need}): ${fate(other)}.`),
    ...unheard.map((need) => `Backup (${need}): asked for, and not confirmed by control.`),
  ];
}

function fixNote({ fix, fix_age_s: ageS, fix_rejection: rejection }) {
  if (fix === "ok") return "";
  const since = ageS >= 60 ? ` for ${duration(ageS - 59)}` : "";
  return `No GPS fix${since}${rejection ? `: ${REJECTIONS[rejection]}` : ""}. Your position is a guess.`;
}

export function notes(view) {
  const { state, duty, order, next_order: next, hospital, undo, closures } = view;
  const mayTransport = view.actions.includes("transporting");
  const diversion = isAllDiverted(view) ? "Every hospital" : view.diverted.includes(hospital?.name) && hospital.name;
  return [
    undo?.step === "decline" && `You declined ${callName(undo.call)}. ${view.has_broker ? "Control is finding another unit." : "Tell control by radio."}`,
    next && `Next: ${callName(next.id)}, priority ${next.priority}${next.address && `, ${next.address}`}.`,
    order && !order.has_details && "The address and the notes have not come from control yet.",
    state === "responding" && order.off_route_m > OFF_ROUTE_M && `The route ends ${distance(order.off_route_m)} from the patient.`,
    ...(state === "responding" || state === "on_scene" ? backupNotes(view) : []),
    view.chosen_hospital && `A dispatcher has chosen ${view.chosen_hospital}.`,
    mayTransport && diversion && `${diversion} is on diversion.`,
    closureNote(closures, true, "Your route enters a closure"),
    closureNote(closures, false, "Keep to this route. It avoids a closure"),
    order && duty === "withdrawn" && "After this patient you are out of service.",
    order && duty === "off_shift" && "Your shift is over. This is your last call.",
    fixNote(view),
  ];
}
