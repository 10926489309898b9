// The two clocks that the page can run on. Each gives `nowS()` and takes every new frame.

import { byId, setAttribute } from "./dom.js";
import { duration, fromLocalInput, localInput } from "./format.js";

const MOST_GUESSED_MS = 1500; // with no news for this long, everything stands still

export class LiveClock {
  #frame = { time_s: 0, speed: 0 };
  #heardMs = 0;

  show(frame) {
    this.#frame = frame;
    this.#heardMs = performance.now();
  }

  get speed() {
    return this.#frame.speed;
  }

  nowS() {
    const sinceMs = Math.min(performance.now() - this.#heardMs, MOST_GUESSED_MS);
    return this.#frame.time_s + (this.#frame.speed * sinceMs) / 1000;
  }
}

export class Playback {
  #fromS = 0;
  #sinceMs = 0;
  #speed = 0; // zero while paused
  #steps = []; // asked for, and waiting for a frame of the time that they start from
  #frame = null;

  constructor(city, onSeek) {
    const [{ policy, end_s }, time] = [city.playback, byId("go-to")];
    Object.assign(this, { endS: end_s, label: `Replay · ${policy}`, onSeek, asInput: localInput(city) });
    Object.assign(time, { min: this.asInput(0), max: this.asInput(end_s) });
    time.addEventListener("change", () => time.value && this.goTo(fromLocalInput(city, time.value)));
    time.addEventListener("blur", () => this.#showPosition());
    const slider = byId("slider");
    slider.max = end_s;
    slider.addEventListener("input", () => this.#set(slider.valueAsNumber, 0));
    byId("speed").addEventListener("change", () => this.#speed && this.play());
    byId("play").addEventListener("click", () => this.#toggle());
    byId("step-back").addEventListener("click", () => this.#step("previous_event_s"));
    byId("step-on").addEventListener("click", () => this.#step("next_event_s"));
    addEventListener("keydown", (event) => this.#press(event));
    byId("playback").hidden = false;
    this.#set(0, 0);
  }

  nowS() {
    return Math.min(this.#fromS + (this.#speed * (performance.now() - this.#sinceMs)) / 1000, this.endS);
  }

  get speed() {
    return this.#speed;
  }

  play() {
    const nowS = this.nowS();
    this.#set(nowS < this.endS ? nowS : 0, Number(byId("speed").value));
  }

  /** This also pauses the replay. */
  goTo(timeS) {
    this.#set(Math.min(Math.max(timeS, 0), this.endS), 0);
  }

  show(frame) {
    this.#frame = frame;
    if (this.#speed && this.nowS() === this.endS) this.#set(this.endS, 0);
    this.#takeStep();
    this.#showPosition();
  }

  #toggle() {
    if (this.#speed) this.#set(this.nowS(), 0);
    else this.play();
  }

  #step(way) {
    this.#steps.push(way);
    this.#set(this.nowS(), 0);
    this.#takeStep();
  }

  #takeStep() {
    while (this.#steps.length && this.#frame?.time_s === this.nowS()) {
      const way = this.#steps.shift();
      this.goTo(this.#frame[way] ?? (way === "next_event_s" ? Infinity : 0));
    }
  }

  #press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("[type=search], [type=datetime-local]")) return;
    if (event.key === ",") this.#step("previous_event_s");
    else if (event.key === ".") this.#step("next_event_s");
    else if (event.key === " " && !event.target.closest("button, summary, select, [type=checkbox]")) {
      event.preventDefault();
      this.#toggle();
    }
  }

  #set(timeS, speed) {
    [this.#fromS, this.#speed, this.#sinceMs] = [timeS, speed, performance.now()];
    setAttribute(byId("play"), "aria-label", speed ? "Pause" : "Play");
    setAttribute(byId("play").querySelector("use"), "href", `#glyph-${speed ? "pause" : "play"}`);
    this.#showPosition();
    this.onSeek();
  }

  #showPosition() {
    const text = `${duration(this.nowS())} of ${duration(this.endS)}`;
    byId("slider").value = this.nowS();
    setAttribute(byId("slider"), "aria-valuetext", text);
    if (document.activeElement !== byId("go-to")) byId("go-to").value = this.asInput(this.nowS());
  }
}
