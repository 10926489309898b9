// The crew's page: it asks its own unit for the order once a second, and reports the crew's status.

import { adoptLinkedToken, ask, hasToken, keepToken } from "./api.js";
import * as attention from "./attention.js";
import { Banners } from "./banners.js";
import { Controls } from "./controls.js";
import { setNavigationGoal, showLimits } from "./device.js";
import { byId, closeDialog, openDialog, setLines, setText } from "./dom.js";
import { isSharing, positionTrouble, setSharing } from "./position.js";
import { RouteMap, goalOf } from "./route.js";
import * as wording from "./wording.js";

const POLL_MS = 1000;
const CUT_OFF = "No connection to the unit. Orders may have changed. Trying again…";

const ticker = new Worker("static/ticker.js");
const routeMap = new RouteMap(byId("route"), async (square) => {
  const streets = await ask(`crew/streets?${new URLSearchParams(square)}`);
  setText("credit", streets.credit);
  return streets;
});
const controls = new Controls(say);
const banners = new Banners(say);
let shown = null;
let wordsSent = 0;

function show(view, isOwnDoing = false) {
  const { order, state } = view;
  byId("crew").hidden = byId("open-device").hidden = false;
  document.title = `${view.unit}: ${wording.headline(view)}`;
  setText("unit", view.unit);
  setText("unit-line", wording.unitLine(view));
  setText("state", wording.stateName(view));
  setText("faults", wording.faults(view));
  setText("headline", wording.headline(view));
  setText("subject", wording.subject(view));
  setText("address", wording.place(view));
  setLines("call-notes", wording.callNotes(view));
  setText("way", wording.way(view));
  byId("order").dataset.priority = state === "responding" ? order.priority : "";
  setText("notes", [...wording.notes(view), positionTrouble()].filter(Boolean).join("\n"));
  setLines("turn", wording.nextTurns(view), "span");
  byId("turn").hidden = !view.turns.length;
  byId("zoom").hidden = !view.route.length;
  byId("sound").hidden = attention.canSound();
  showLimits();
  setNavigationGoal(goalOf(view));

  const hadFocus = byId("news").contains(document.activeElement);
  const isNews = banners.show(view);
  const mustAccept = order?.accepted === false;
  attention.setRinging(mustAccept || view.banners.length > 0);
  // A locked screen shows a notification to anyone, so it holds no address and no notes.
  const summary = mustAccept ? `New call, priority ${order.priority}` : view.banners.length ? "There is news for you" : "";
  attention.notify(view.unit, summary, JSON.stringify([mustAccept && order.id, view.banners.map(({ id }) => id)]));
  if (shown && !isOwnDoing && isWorthAChime(shown, view)) attention.chime();
  shown = view;

  controls.show(view, wording.isRelieved(view));
  if (isNews && !mustAccept) byId("seen").focus();
  else if (hadFocus && !view.banners.length) controls.focus();
  fitOrder();
  routeMap.show(view);
}

/** Only the notes give way when room is short, and whatever is cut off is a tap away. */
function fitOrder() {
  const [notes, foot] = [byId("call-notes"), byId("read-all").parentElement];
  const notesPx = notes.firstChild && !shown.banners.length ? 34 : 0;
  byId("read-all").hidden = ![byId("address"), notes].some((part) => part.scrollHeight > part.clientHeight + 3);
  byId("order").style.setProperty("--head-height", `${foot.offsetTop + foot.offsetHeight + 6 + notesPx}px`);
}

function isWorthAChime(before, now) {
  const gist = ({ state, duty, order, destination, closures }) => {
    const entered = closures.filter((closure) => closure.entered);
    const post = state === "idle" && destination;
    return JSON.stringify([duty, order?.priority, order?.notes, order?.others, post, entered]);
  };
  return gist(before) !== gist(now) || (before.has_broker && !now.has_broker);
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
    attention.notify(shown?.unit ?? "Ambuswarm", alarm, alarm);
  }
  setText("alarm", alarm);
  document.body.classList.toggle("cut-off", alarm !== "");
  ticker.postMessage(POLL_MS);
}

function askForToken() {
  setText("state", "Locked");
  setText("alarm", hasToken() ? "That token is wrong." : "");
  closeDialog();
  byId("crew").hidden = byId("open-device").hidden = true;
  byId("token-form").hidden = false;
}

byId("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(event.target.elements.token.value.trim());
  location.reload();
});
byId("choice-close").addEventListener("click", closeDialog);
byId("read-all").addEventListener("click", () => {
  openDialog(wording.headline(shown), [[wording.place(shown), "added"], ...wording.callNotes(shown)]);
});
byId("turn").addEventListener("click", () => openDialog("Turns", wording.allTurns(shown)));
byId("zoom").addEventListener("click", () => {
  routeMap.isZoomedIn = !routeMap.isZoomedIn;
  setText("zoom", routeMap.isZoomedIn ? "Zoom out" : "Zoom in");
  routeMap.redraw();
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
ticker.addEventListener("message", follow);
adoptLinkedToken();
byId("share").checked = isSharing();
setSharing(isSharing());
follow();
