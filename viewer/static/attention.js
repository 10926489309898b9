// Reaching a dispatcher who is not looking: a tone, and a notification while the tab is hidden.

import { byId, setText } from "./dom.js";

const SOUND_EVERY_MS = 2500;

/** A browser allows sound only after the first click or key press. */
export class Attention {
  #context = null;
  #isMuted = false;
  #soundedMs = -Infinity;
  #notified = new Map(); // by alert

  constructor() {
    const unlock = () => {
      if (navigator.userActivation?.hasBeenActive === false) return;
      this.#context ??= Object.assign(new AudioContext(), { onstatechange: () => this.#label() });
      this.#context.resume();
      this.#label();
    };
    byId("sound").addEventListener("click", () => (this.#isMuted = this.#isOn));
    byId("notify").addEventListener("click", () => Notification.requestPermission().then(() => this.#label()));
    for (const type of ["click", "keyup"]) addEventListener(type, unlock);
    // Chrome freezes a hidden tab after some minutes, unless it holds a lock or may notify.
    navigator.locks?.request("alerts", { mode: "shared" }, () => new Promise(() => {}));
    this.#label();
  }

  get #isOn() {
    return this.#context?.state === "running" && !this.#isMuted;
  }

  #label() {
    setText(byId("sound"), this.#isOn ? "Sound on" : "Sound is off");
    byId("sound").classList.toggle("off", !this.#isOn);
    byId("sound").hidden = false;
    byId("notify").hidden = !isSecureContext || window.Notification?.permission !== "default";
    byId("keep-in-view").hidden = isSecureContext;
  }

  /** `alerts` are those that nobody has acknowledged, the gravest first. */
  call(alerts) {
    if (alerts.length) this.#sound();
    for (const [id, notification] of this.#notified) {
      if (alerts.some((alert) => alert.id === id)) continue;
      notification?.close();
      this.#notified.delete(id);
    }
    if (!document.hidden || window.Notification?.permission !== "granted") return;
    alerts.filter(({ id }) => !this.#notified.has(id)).forEach(({ id, text }, index) => this.#notified.set(id, index ? null : notify(id, text)));
  }

  #sound() {
    if (!this.#isOn || performance.now() - this.#soundedMs < SOUND_EVERY_MS) return;
    this.#soundedMs = performance.now();
    const context = this.#context;
    [880, 660, 880].forEach((frequency, index) => {
      const startS = context.currentTime + 0.2 * index;
      const [tone, volume] = [new OscillatorNode(context, { frequency, type: "triangle" }), new GainNode(context)];
      volume.gain.setValueAtTime(0.4, startS).exponentialRampToValueAtTime(0.01, startS + 0.19);
      tone.connect(volume).connect(context.destination);
      tone.start(startS);
      tone.stop(startS + 0.19);
    });
  }
}

function notify(tag, body) {
  try {
    return Object.assign(new Notification("Ambuswarm", { body, tag, requireInteraction: true }), { onclick: () => focus() });
  } catch {
    return null; // a phone lets only a service worker notify
  }
}
