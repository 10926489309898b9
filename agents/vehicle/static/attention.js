// Getting the crew's attention: sound, vibration, notifications, and a screen that stays on.

const RING_EVERY_MS = 1500;
const RING_HZ = [988, 740, 988, 740];
const CHIME_HZ = [660, 880];
const NOTE_S = 0.2;

let audio = null;
let ringing = null;
let wakeLock = null;
let isAskingForLock = false;
let notified = "";

const notifier = navigator.serviceWorker?.register("static/notifier.js").catch(() => null);
let canNotify = Boolean(notifier && window.Notification);
notifier?.then((registration) => (canNotify &&= Boolean(registration?.showNotification)));
// Chrome does not freeze a hidden tab that holds a lock.
navigator.locks?.request("crew-page", { mode: "shared" }, () => new Promise(() => {}));

export const canSound = () => audio?.state === "running";
export const staysAwake = () => wakeLock?.released === false;
export const notificationState = () => (canNotify ? Notification.permission : "unsupported");
export const allowNotifications = () => Notification.requestPermission();

function play(notesHz) {
  if (navigator.userActivation?.hasBeenActive) navigator.vibrate?.(notesHz.flatMap(() => [150, 50]));
  if (!canSound()) return; // or the notes would pile up, and all sound at the first tap
  const volume = new GainNode(audio, { gain: 0.5 });
  const tone = new OscillatorNode(audio, { type: "square" });
  notesHz.forEach((hz, index) => tone.frequency.setValueAtTime(hz, audio.currentTime + index * NOTE_S));
  tone.connect(volume).connect(audio.destination);
  tone.onended = () => volume.disconnect();
  tone.start();
  tone.stop(audio.currentTime + notesHz.length * NOTE_S);
}

export function setRinging(isRinging) {
  if (isRinging === (ringing !== null)) return;
  clearInterval(ringing);
  ringing = isRinging ? setInterval(() => play(RING_HZ), RING_EVERY_MS) : null;
  if (isRinging) play(RING_HZ);
}

/** Plays the sound for news that needs no answer. */
export function chime() {
  if (ringing === null) play(CHIME_HZ);
}

/** While the page is hidden, one notification stands for what rings. It sounds again for a new `key`. */
export async function notify(title, body, key) {
  const wanted = document.hidden && body ? key : "";
  if (wanted === notified || notificationState() !== "granted") return;
  notified = wanted;
  const registration = await notifier;
  try {
    if (wanted) await registration.showNotification(title, { body, tag: "crew", renotify: true, requireInteraction: true });
    else for (const notification of await registration.getNotifications()) notification.close();
  } catch {
    notified = null; // the worker is still starting, so the next view tries again
  }
}

/** A browser allows sound only after a tap or a key, and takes it away for a phone call. */
export async function allowSound() {
  if (canSound() || navigator.userActivation?.hasBeenActive === false) return;
  if (navigator.audioSession) navigator.audioSession.type = "playback"; // past an iPhone's silent switch
  audio ??= new AudioContext();
  await audio.resume().catch(() => {});
}

/** The browser lets go of the lock whenever the page is hidden, so this is called again and again. */
export async function keepAwake() {
  if (staysAwake() || isAskingForLock || document.hidden) return;
  isAskingForLock = true;
  wakeLock = await navigator.wakeLock?.request("screen").catch(() => null);
  isAskingForLock = false;
}
