// What this phone or tablet can and cannot do, and its settings.

import { ask } from "./api.js";
import * as attention from "./attention.js";
import { byId, openDialog, setText } from "./dom.js";

const NIGHT = matchMedia("(prefers-color-scheme: dark)");
const BEHIND =
  "Behind another app, or with the screen off, this page gets no position from the phone. " +
  "The phone may also silence it or stop it, and then you would miss a call.";

let wasWarnedOfNavigation = false;

function limits() {
  const cause = isSecureContext ? "" : " without HTTPS";
  const notifications = {
    unsupported: `This browser cannot notify you${cause} while the page is hidden.`,
    denied: "Notifications are blocked in the browser's settings.",
    default: "Notifications are off, so a hidden page cannot alert you.",
  };
  return [
    notifications[attention.notificationState()],
    !attention.staysAwake() && `The screen may go dark${cause}. Turn off auto-lock.`,
    !navigator.vibrate && "This browser cannot vibrate.",
    !isSecureContext && "This page cannot use the phone's position without HTTPS.",
  ].filter(Boolean);
}

export function showLimits() {
  const count = limits().length;
  setText("open-device", count ? `Device (${count})` : "Device");
  byId("open-device").classList.toggle("limited", count > 0);
}

function applyTheme() {
  document.documentElement.dataset.theme = localStorage.getItem("crew-theme") ?? (NIGHT.matches ? "dark" : "light");
}

/** A choice that agrees with the phone's own is forgotten, so that the page follows the phone again. */
function chooseTheme(theme) {
  if ((theme === "dark") === NIGHT.matches) localStorage.removeItem("crew-theme");
  else localStorage.setItem("crew-theme", theme);
  applyTheme();
}

async function explainTracker() {
  const tracker = await ask("crew/tracker").catch(() => null);
  const settings = tracker && [
    "An app that speaks the OsmAnd protocol, such as Traccar Client, sends your position from the background. Give it these settings.",
    `Server URL:\n${location.origin}${tracker.path}`,
    `Device identifier:\n${tracker.id}`,
    "Have it report at least once a minute, also while you stand still.",
  ];
  openDialog("Tracker app", settings ?? ["The unit did not answer. Try again."]);
}

function openSettings() {
  const other = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  const choices = [
    attention.notificationState() === "default" && ["Turn on notifications", attention.allowNotifications],
    [`Use the ${other} theme`, () => chooseTheme(other)],
    ["Set up a tracker app", explainTracker],
  ];
  openDialog("This device", [...limits(), BEHIND], choices.filter(Boolean));
}

export function setNavigationGoal(goal) {
  byId("navigate").hidden = !goal;
  if (!goal) return;
  const place = `${+goal.lat.toFixed(6)},${+goal.lon.toFixed(6)}`;
  const isApple = /iPhone|iPad|Macintosh/.test(navigator.userAgent);
  byId("navigate").href = isApple ? `maps:?daddr=${place}` : `geo:${place}?q=${place}`;
}

byId("navigate").addEventListener("click", (event) => {
  if (wasWarnedOfNavigation) return;
  event.preventDefault();
  const navigate = () => {
    wasWarnedOfNavigation = true;
    byId("navigate").click();
  };
  openDialog("Leave this page?", [BEHIND, "The map app knows nothing of closed roads."], [["Open the map app", navigate]]);
});
byId("open-device").addEventListener("click", openSettings);
NIGHT.addEventListener("change", applyTheme);
applyTheme();
