// The phone's own position, for a vehicle with no receiver or no fix. The unit judges each reading.

import { ask } from "./api.js";

const EVERY_MS = 1000;
const FRESH = { enableHighAccuracy: true, maximumAge: EVERY_MS, timeout: 10_000 };

let run = 0;
let trouble = "";

export const isSharing = () => localStorage.getItem("crew-shares-position") === "yes";
export const positionTrouble = () => trouble;

export function setSharing(isWanted) {
  localStorage.setItem("crew-shares-position", isWanted ? "yes" : "no");
  trouble = "";
  run++;
  if (isWanted) share(run);
}

// It asks again and again, because a watch says nothing while the phone stands still.
async function share(ownRun) {
  while (ownRun === run) {
    const news = await sendReading(ownRun);
    if (ownRun === run) trouble = news;
    await new Promise((resolve) => setTimeout(resolve, EVERY_MS));
  }
}

async function sendReading(ownRun) {
  if (!isSecureContext) return "This phone gives its position only to a page on HTTPS.";
  try {
    const { coords, timestamp } = await new Promise((...ends) => navigator.geolocation.getCurrentPosition(...ends, FRESH));
    if (ownRun !== run) return "";
    const known = (value) => (value >= 0 ? value : null);
    const { outcome } = await ask("crew/position", {
      lat: coords.latitude,
      lon: coords.longitude,
      error_m: coords.accuracy,
      speed_m_per_s: known(coords.speed),
      course_deg: known(coords.heading),
      age_s: Math.max(Date.now() - timestamp, 0) / 1000,
    });
    return outcome === "not_needed" ? "The vehicle's own GPS is in use, and this phone stands by." : "";
  } catch (error) {
    if (!(error instanceof GeolocationPositionError)) return ""; // the page tells of a lost unit
    const isDenied = error.code === error.PERMISSION_DENIED;
    return isDenied ? "Allow this page to use the location, in the browser's settings." : "This phone has no position.";
  }
}
