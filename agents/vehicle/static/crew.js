// The crew's page: it asks its own unit for the order once a second, and reports the crew's status.

import { RouteMap } from "./route.js";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;
const SETTLE_MS = 600; // new buttons ignore a tap that was meant for the old ones
const CONFIRM_MS = 4000;

const STATES = {
  idle: "Free",
  responding: "Responding",
  on_scene: "On scene",
  transporting: "Transporting",
  handover: "At hospital",
  off_duty: "Out of service",
};
const ACTIONS = {
  accept: "Accept",
  decline: "Decline",
  at_scene: "At scene",
  transporting: "Transporting",
  at_hospital: "At hospital",
  free: "Free",
  out_of_service: "Out of service",
};
const USUAL_NEXT = ["accept", "at_scene", "at_hospital", "transporting", "free"];
const GIVING_UP = ["decline", "free", "out_of_service"]; // these take a second tap, unless usual
const FIX_NOTES = {
  lost: "No GPS fix. Your position is an estimate.",
  off_map: "Your GPS position is off the map.",
};
const ALARMS = {
  disk_full: "This vehicle's computer has a full disk. Carry on, leave it switched on, and tell control.",
  disk_failed: "This vehicle's computer cannot write to its disk. Carry on, leave it switched on, and tell control.",
  protocol_failed: "This vehicle's program had a fault and started again. Check your order, and tell control.",
};

const byId = (id) => document.getElementById(id);

function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// The token stays on the phone and out of the address bar, so that a bookmark keeps working.
function adoptLinkedToken() {
  const [, token] = location.hash.split("#token=");
  if (!token) return;
  localStorage.setItem("crew-token", /%(?![2-7][0-9a-f])/i.test(token) ? token : decodeURIComponent(token));
  history.replaceState(null, "", location.pathname);
}

async function ask(path, word) {
  const token = localStorage.getItem("crew-token");
  const response = await fetch(`api/${path}`, {
    method: word ? "POST" : "GET",
    body: word && JSON.stringify(word),
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

const routeMap = new RouteMap(byId("route"), async (square) => {
  const { streets, credit } = await ask(`crew/streets?${new URLSearchParams(square)}`);
  setText("credit", credit);
  return streets;
});
let shownButtons = "";
let shownOrder = null;
let wordsSent = 0;

function headline({ state, order, hospital, route }) {
  if (state === "responding") return order.accepted ? "Drive to the patient" : "New call";
  if (state === "on_scene") return "With the patient";
  if (state === "transporting") return `Drive to ${hospital?.name ?? "hospital"}`;
  if (state === "handover") return `Hand over${hospital ? ` at ${hospital.name}` : ""}`;
  if (state === "off_duty") return "You get no calls";
  return route.length ? "Drive to your post" : "Wait here";
}

function show(view) {
  const { order, next_order: next, destination } = view;
  byId("crew").hidden = false;
  document.title = `${view.unit}: ${headline(view)}`;
  setText("unit", view.unit);
  setText("state", STATES[view.state]);
  setText("headline", headline(view));
  const idleNote = view.state === "idle" ? "No call. The next one appears here." : "";
  setText("subject", order ? `Priority ${order.priority} · call ${order.id}` : idleNote);
  const way = `${(view.distance_m / 1000).toFixed(1)} km · ${Math.ceil(view.eta_s / 60)} min`;
  setText("way", view.route.length ? way : "");
  byId("order").dataset.priority = view.state === "responding" ? order.priority : "";
  const notes = [
    view.unanswered && `Call ${view.unanswered} was not answered, so you were put out of service.`,
    next && `Next: call ${next.id}, priority ${next.priority}.`,
    FIX_NOTES[view.fix],
  ];
  setText("faults", (view.alarms ?? []).map((alarm) => ALARMS[alarm] ?? `Tell control: ${alarm}.`).join(" "));
  setText("notes", notes.filter(Boolean).join("\n"));

  const goal = view.state === "responding" ? order : (view.hospital ?? destination);
  const place = `${+goal.lat.toFixed(6)},${+goal.lon.toFixed(6)}`;
  const isApple = /iPhone|iPad|Macintosh/.test(navigator.userAgent);
  byId("navigate").href = isApple ? `maps:?daddr=${place}` : `geo:${place}?q=${place}`;
  byId("navigate").hidden = !view.route.length;

  if ((order?.id ?? null) !== shownOrder && navigator.userActivation?.hasBeenActive) {
    navigator.vibrate?.(order && !order.accepted ? [400, 150, 400, 150, 400] : 200);
  }
  shownOrder = order?.id ?? null;
  showButtons(view);
  routeMap.show(view);
}

function showButtons(view) {
  const { state, order, hospitals } = view;
  const signature = JSON.stringify([view.actions, state, order?.id, view.hospital]);
  if (signature === shownButtons) return;
  shownButtons = signature;
  const hasChoice = view.actions.includes("transporting") && hospitals.length > 1;
  const actions = view.actions.filter((action) => action !== state);
  const usual = USUAL_NEXT.find((action) => actions.includes(action));
  actions.sort((one, other) => (other === usual) - (one === usual));

  byId("hospital-choice").hidden = !hasChoice;
  const choice = byId("hospital");
  choice.replaceChildren(...hospitals.map((name) => new Option(name, name)));
  if (!view.hospital) choice.prepend(new Option("Nearest", ""));
  choice.value = view.hospital?.name ?? "";
  choice.onchange = async () => {
    if (state !== "transporting") return;
    await say({ action: "transporting", call: order?.id ?? null, hospital: choice.value });
    if (signature === shownButtons) choice.value = view.hospital?.name ?? ""; // it was not taken
  };
  const hadFocus = byId("actions").contains(document.activeElement);
  const buttons = actions.map((action) => makeButton(action, view, action === usual));
  byId("actions").replaceChildren(...buttons);
  setTimeout(() => {
    for (const button of buttons) button.disabled = false;
    if (hadFocus) buttons[0].focus();
  }, SETTLE_MS);
}

function makeButton(action, { state, order }, isUsual) {
  const special = { "free off_duty": "Back in service", "free on_scene": "Free, no transport" };
  const label = special[`${action} ${state}`] ?? ACTIONS[action];
  const button = document.createElement("button");
  Object.assign(button, { textContent: label, className: isUsual ? "main" : "", disabled: true });
  const setAsking = (isAsking) => {
    button.classList.toggle("asking", isAsking);
    button.textContent = isAsking ? `${label}? Tap again` : label;
  };
  button.addEventListener("click", () => {
    if (!isUsual && GIVING_UP.includes(action) && !button.classList.contains("asking")) {
      setAsking(true);
      setTimeout(() => setAsking(false), CONFIRM_MS);
      return;
    }
    const hospital = (action === "transporting" && byId("hospital").value) || null;
    say({ action, call: order?.id ?? null, hospital });
  });
  return button;
}

async function say(word) {
  setText("refusal", "");
  navigator.wakeLock?.request().catch(() => {}); // keeps the screen on, where the browser allows
  wordsSent++;
  try {
    show(await ask("crew", word));
  } catch (error) {
    setText("refusal", error.status ? error.message : "The unit did not answer. Try again.");
  }
  wordsSent++;
}

async function follow() {
  const sentBefore = wordsSent;
  let alarm = "";
  try {
    const view = await ask("crew");
    if (sentBefore === wordsSent) show(view); // else it may be older than what is on the screen
  } catch (error) {
    if (error.status === 401) return askForToken();
    alarm = "No connection to the unit. Orders may have changed. Trying again…";
  }
  setText("alarm", alarm);
  document.body.classList.toggle("cut-off", alarm !== "");
  setTimeout(follow, POLL_MS);
}

function askForToken() {
  setText("state", "Locked");
  setText("alarm", localStorage.getItem("crew-token") ? "That token is wrong." : "");
  byId("crew").hidden = true;
  byId("token-form").hidden = false;
}

byId("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  localStorage.setItem("crew-token", event.target.elements.token.value.trim());
  location.reload();
});
addEventListener("hashchange", () => location.reload());
adoptLinkedToken();
follow();
