// Loads the city, and keeps the page current.
//
// The lists and alerts come from the board, and the map from frames. Live, the two are asked for
// apart, so that a dispatcher can work on while the drawing is slow or has stopped.

import { Refused, brokerUrl, get, getBoard, getJson, isAway, learnBrokers, openBrokersPage, signOut, takeOverDrafts } from "./api.js";
import { byId, setAttribute, setText, show } from "./dom.js";
import { duration, localClock } from "./format.js";
import { Page } from "./page.js";
import { drafts, leave, signIn, token } from "./session.js";

const FRAME_MS = 150;
const SLOW_FRAME_MS = 500; // up to ten times real time, when little changes between frames
const CALM_FRAME_MS = 1000; // for a paused replay, and after a failure
const SILENCE_MS = 4000;
const ASLEEP_MS = 30_000;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Since when a kind of request has gone unanswered. */
class Silence {
  #sinceMs = null;

  async during(request) {
    this.#sinceMs ??= performance.now();
    const answer = await request;
    this.#sinceMs = null;
    return answer;
  }

  get sinceMs() {
    return this.#sinceMs;
  }

  get isLong() {
    return this.#sinceMs !== null && performance.now() - this.#sinceMs > SILENCE_MS;
  }
}

class Feed {
  #boardSilence = new Silence();
  #frameSilence = new Silence();
  #asking = null;
  #served; // the city of the server in use
  #wake = () => {};
  #tickedMs = Date.now();
  #nap = null; // the alert for the last time that the page was stopped

  constructor(city, packedStreets) {
    this.city = this.#served = city;
    this.page = new Page(city, packedStreets, { wake: () => this.#wake(), refresh: () => this.#refresh() });
    this.timeOfDay = localClock(city, { weekday: "short" });
    new Worker(new URL("ticker.js", import.meta.url)).onmessage = () => {
      if (!city.playback) this.#tick();
      this.#showConnection();
    };
    byId("sign-out").addEventListener("click", signOut);
    // The broker that sent the page has failed, so a plain reload would only find an error.
    const reload = (event) => {
      event.preventDefault();
      this.page.act(openBrokersPage);
    };
    byId("broker").addEventListener("click", reload);
    addEventListener("keydown", (event) => isAway() && (event.key === "F5" || (event.key === "r" && (event.ctrlKey || event.metaKey))) && reload(event));
    addEventListener("beforeunload", (event) => isAway() && !document.body.hidden && Object.keys(drafts.all()).length && event.preventDefault());
  }

  #tick() {
    const gapMs = Date.now() - this.#tickedMs;
    this.#tickedMs = Date.now();
    const text = `The browser or the computer stopped this page for ${duration(gapMs / 1000)}, so no alert could sound.`;
    if (gapMs > ASLEEP_MS) this.#nap = { id: `asleep ${this.#tickedMs}`, text };
    if (!document.body.hidden) this.#poll();
  }

  /** Call this after a change, since a board that was asked for earlier may not show it. */
  async #refresh() {
    await this.#asking;
    await this.#poll();
  }

  #poll(query = {}) {
    this.#asking ??= this.#boardSilence
      .during(getBoard(query))
      .then(
        (board) => this.take(board),
        (error) => error.status === 401 && leave(isAway() && brokerUrl()), // a new page holds no data until it has a token
      )
      .finally(() => (this.#asking = null));
    return this.#asking;
  }

  take(board) {
    const { status, you } = board;
    learnBrokers(status.peers);
    this.page.board = board;
    this.page.showBoard();
    setText(byId("clock"), this.timeOfDay(status.time_s));
    setText(byId("user"), token() && you.name ? `${you.name}${you.role === "view" ? " (view only)" : ""}` : "");
    show(byId("sign-out"), token());
    show(byId("broker"), isAway());
    setText(byId("broker"), `Through ${status.broker}`);
    setAttribute(byId("broker"), "href", brokerUrl());
    this.#showConnection();
  }

  #showConnection() {
    const { page, city } = this;
    const [isCut, { speed }] = [this.#boardSilence.isLong, page.board.status];
    document.body.classList.toggle("cut-off", isCut);
    document.body.classList.toggle("map-stale", this.#frameSilence.isLong && !isCut && Boolean(page.frame));
    const live = speed === 0 ? "Starting" : speed === 1 ? "Live" : `Live · ${+speed?.toPrecision(4)}×`;
    setText(byId("mode"), isCut ? "No connection" : city.playback ? page.clock.label : live);
    setAttribute(byId("mode"), "data-mode", isCut ? "cut" : city.playback ? "replay" : "live");
    page.alerts.show(page.board.alerts, [isCut && { id: `cut ${this.#boardSilence.sinceMs}`, isCut, ...this.#cutOff() }, this.#nap].filter(Boolean));
  }

  #cutOff() {
    const { status } = this.page.board;
    const since = `This is the picture at ${localClock(this.city)(status.time_s)}. Trying again…`;
    if (this.city.playback) return { text: `No connection to the replay. ${since}`, isCalm: true };
    // A local swarm exits by itself once no call is left.
    if (status.can_kill && !status.calls_waiting && !status.calls_assigned) {
      const text = "No connection to the broker: the run has probably ended. “ambuswarm replay” plays it again, and “swarm --stay” keeps one going.";
      return { text, isCalm: true };
    }
    return { text: `No connection to ${status.peers.length ? "any" : "the"} broker, so no call can be sent. ${since}` };
  }

  /** A slow browser only asks less often. */
  async followFrames() {
    const { page, city } = this;
    for (;;) {
      // No animation frame comes in a hidden tab, so such a tab requests no frames of the map.
      do await new Promise(requestAnimationFrame);
      while (page.scene.motion.isPanning);
      let isWoken = false;
      const woken = new Promise((resolve) => (this.#wake = () => resolve((isWoken = true))));
      const startMs = performance.now();
      const timeS = page.clock.nowS();
      const [hasFrame] = await Promise.all([this.#fetchFrame(timeS), city.playback && this.#poll({ time_s: timeS })]);
      const isCalm = !hasFrame || (city.playback && timeS === page.clock.nowS());
      const periodMs = isCalm ? CALM_FRAME_MS : page.clock.speed <= 10 ? SLOW_FRAME_MS : FRAME_MS;
      if (!isWoken) await Promise.race([woken, sleep(periodMs - (performance.now() - startMs))]);
    }
  }

  async #fetchFrame(timeS) {
    const query = { layer: byId("layers").querySelector(":checked").value, need: byId("need").value, time_s: timeS };
    let frame;
    try {
      frame = await this.#frameSilence.during(getJson("map/frame", query));
      if (!(await this.#canDraw(frame))) return false;
    } catch {
      return false;
    }
    this.page.takeFrame(frame);
    return true;
  }

  /**
   * The server has started again, or is another. Only a new map, scenario or release is worth a
   * reload, and that waits until the dispatcher has no card open.
   */
  async #canDraw({ showing_id }) {
    if (showing_id !== this.#served.showing_id) this.#served = await getJson("map/city");
    const essence = (city) => JSON.stringify({ ...city, showing_id: null, can_kill: null });
    if (this.#served !== this.city && essence(this.#served) === essence(this.city)) this.city = this.#served;
    if (this.#served !== this.city && !(this.page.canAct && this.page.picked)) await openBrokersPage();
    return this.#served.map_hash === this.city.map_hash;
  }

  /** Motion waits while the map is being moved, so that panning has the machine to itself. */
  animate(nowMs) {
    requestAnimationFrame((nextMs) => this.animate(nextMs));
    const { scene, frame, clock } = this.page;
    if (frame && !scene.motion.isPanning) scene.advance(clock.nowS(), nowMs);
  }
}

async function load() {
  for (;;) {
    try {
      const board = await getBoard();
      learnBrokers(board.status.peers);
      await takeOverDrafts();
      const streets = get("map/streets").then((response) => response.arrayBuffer());
      return [board, ...(await Promise.all([getJson("map/city"), streets]))];
    } catch (error) {
      setText(byId("mode"), error.status === 401 ? "Locked" : "Loading");
      setText(byId("alarm"), error.status === 401 ? "" : `${error instanceof Refused ? error.message : "No connection."} Trying again…`);
      await (error.status === 401 ? signIn("Ask whoever runs the broker for a token.") : sleep(CALM_FRAME_MS));
    }
  }
}

async function start() {
  const [board, city, packedStreets] = await load();
  const feed = new Feed(city, packedStreets);
  const { scene, clock } = feed.page;
  feed.take(board);
  feed.page.followLink();
  feed.followFrames();
  requestAnimationFrame((nowMs) => feed.animate(nowMs));
  await scene.ground.drawn.then(
    () => (byId("waiting").hidden = true),
    () => setText(byId("waiting"), "This browser cannot draw the streets. Try a newer one."),
  );
  document.body.classList.add("ready");
  if (city.playback && !feed.page.picked && !matchMedia("(prefers-reduced-motion: reduce)").matches) clock.play();
  let names;
  while (!(names = await getJson("map/names").catch(() => null))) await sleep(SILENCE_MS);
  if (names.names.length) scene.ground.name(names);
}

start();
