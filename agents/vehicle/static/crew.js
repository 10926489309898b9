// The crew's page: it asks its own unit for the order once a second, and reports the crew's status.

import { adoptLinkedToken, ask, hasToken, keepToken } from "./api.js";
import * as attention from "./attention.js";
import { Controls, SETTLE_MS } from "./controls.js";
import { byId, setText } from "./dom.js";
import { isSharing, positionTrouble, setSharing } from "./position.js";
import { RouteMap } from "./route.js";
import * as wording from "./wording.js";

const POLL_MS = 1000;
const CUT_OFF = "No connection to the unit. Orders may have changed. Trying again…";
const MAY_SLEEP = `The screen may go dark${isSecureContext ? "" : " without HTTPS"}. Turn off auto-lock.`;

const routeMap = new RouteMap(byId("route"), async (square) => {
  const streets = await ask(`crew/streets?${new URLSearchParams(square)}`);
  setText("credit", streets.credit);
  return streets;
});
const controls = new Controls(say);
let shown = null;
let wordsSent = 0;

function show(view, isOwnDoing = false) {
  const { order, state } = view;
  byId("crew").hidden = false;
  document.title = `${view.unit}: ${wording.headline(view)}`;
  setText("unit", view.unit);
  setText("unit-line", wording.unitLine(view));
  setText("state", wording.stateName(view));
  setText("faults", wording.faults(view));
  setText("headline", wording.headline(view));
  setText("subject", wording.subject(view));
  setText("address", state === "responding" || state === "on_scene" ? order.address : "");
  setText("call-notes", order?.notes ?? "");
  setText("way", wording.way(view));
  byId("order").dataset.priority = state === "responding" ? order.priority : "";
  const notes = [...wording.notes(view), positionTrouble(), !attention.staysAwake() && MAY_SLEEP];
  setText("notes", notes.filter(Boolean).join("\n"));
  byId("sound").hidden = attention.canSound();

  const news = wording.news(view);
  const hadFocus = document.activeElement === byId("seen");
  if (news && news !== byId("news-text").textContent) {
    byId("choice").close(); // it would hide the news
    byId("seen").ariaDisabled = "true";
    setTimeout(() => (byId("seen").ariaDisabled = "false"), SETTLE_MS);
  }
  setText("news-text", news);
  const isNewlyShown = news && byId("news").hidden;
  byId("news").hidden = !news;
  const mustAccept = order?.accepted === false;
  byId("seen").hidden = mustAccept; // accepting says as much
  attention.setRinging(mustAccept || news !== "");
  if (shown && !isOwnDoing && isWorthAChime(shown, view)) attention.chime();
  shown = view;

  showNavigation(view);
  controls.show(view, wording.isRelieved(view));
  if (isNewlyShown && !mustAccept) byId("seen").focus();
  else if (hadFocus && !news) controls.focus();
  routeMap.show(view);
}

function isWorthAChime(before, now) {
  const gist = ({ state, duty, order, next_order: next, destination, closures }) => {
    const entered = closures.filter((closure) => closure.entered);
    const post = state === "idle" && destination;
    return JSON.stringify([duty, order?.priority, order?.address, order?.notes, next?.id, post, entered]);
  };
  return gist(before) !== gist(now) || (before.has_broker && !now.has_broker);
}

function showNavigation({ state, order, hospital, destination, route }) {
  const goal = state === "responding" ? order : (hospital ?? destination);
  const place = `${+goal.lat.toFixed(6)},${+goal.lon.toFixed(6)}`;
  const isApple = /iPhone|iPad|Macintosh/.test(navigator.userAgent);
  byId("navigate").href = isApple ? `maps:?daddr=${place}` : `geo:${place}?q=${place}`;
  byId("navigate").hidden = !route.length;
}

async function say(word) {
  setText("refusal", "");
  wordsSent++;
  try {
    show(await ask("crew", word), true);
  } catch (error) {
    setText("refusal", error.status ? error.message : "The unit did not answer. Try again.");
  }
  wordsSent++;
}

async function follow() {
  const sentBefore = wordsSent;
  let alarm = "";
  attention.keepAwake();
  attention.allowSound();
  try {
    const view = await ask("crew");
    if (sentBefore === wordsSent) show(view); // else it may be older than what is on the screen
  } catch (error) {
    attention.setRinging(false); // no tap could stop it
    if (error.status === 401) return askForToken();
    if (byId("alarm").textContent === "") attention.chime();
    alarm = CUT_OFF;
  }
  setText("alarm", alarm);
  document.body.classList.toggle("cut-off", alarm !== "");
  setTimeout(follow, POLL_MS);
}

function askForToken() {
  setText("state", "Locked");
  setText("alarm", hasToken() ? "That token is wrong." : "");
  byId("crew").hidden = true;
  byId("token-form").hidden = false;
}

byId("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(event.target.elements.token.value.trim());
  location.reload();
});
byId("seen").addEventListener("click", () => {
  if (byId("seen").ariaDisabled === "true") return;
  say({ action: "seen", change_s: shown.unanswered ? null : shown.change.time_s });
});
byId("sound").addEventListener("click", async () => {
  await attention.allowSound();
  attention.chime();
  byId("sound").hidden = attention.canSound();
  controls.focus();
});
byId("share").addEventListener("change", (event) => setSharing(event.target.checked));
for (const gesture of ["click", "keyup"]) {
  addEventListener(gesture, () => {
    attention.allowSound();
    attention.keepAwake();
  });
}
// A key that is held would run through the steps of a call.
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
addEventListener("hashchange", () => location.reload());
adoptLinkedToken();
byId("share").checked = isSharing();
setSharing(isSharing());
follow();
