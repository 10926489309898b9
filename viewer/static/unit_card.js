// One unit: how it stands, and a dispatcher's word to it.

import { pathOf, send } from "./api.js";
import { byId, fill, fillFacts, onSubmit, setText, show } from "./dom.js";
import { PlaceBox } from "./fields.js";
import { LINK_FAULT_NAMES, STATE_NAMES, describeOverride, duration, localClock, stateOf } from "./format.js";

export class UnitCard {
  body = byId("unit-card");
  #id = null;
  #unit = null;
  #post = null;

  constructor(page) {
    this.page = page;
    this.clock = localClock(page.city);
    this.hourOf = localClock(page.city, { second: undefined });
    const stations = page.city.stations.map(({ name, at }) => ({ name, kind: "station", ...page.positionOf(at) }));
    const choose = (place) => {
      page.pin((this.#post = place));
      if (!place) return;
      page.reveal(place);
      byId("post-form").querySelector("button").focus();
    };
    this.place = new PlaceBox(byId("post-place"), choose, { offered: stations });
    const direct = (body) => send("PATCH", pathOf("units", this.#id), body);
    onSubmit(byId("post-form"), async () => {
      const isSent = await page.act(() => {
        if (!this.#post) throw new Error("Choose the post first: a match, or a click on the map.");
        return direct({ post: { lat: this.#post.lat, lon: this.#post.lon } });
      });
      if (isSent) this.#forgetPost();
    });
    byId("release").addEventListener("click", () => page.act(() => direct({ post: null })));
    byId("service").addEventListener("click", () => page.act(() => direct({ out_of_service: !this.#unit.out_of_service })));
    byId("unit-call").addEventListener("click", () => page.pick({ call: this.#unit.call }, true));
    byId("kill").addEventListener("click", () => page.act(() => send("POST", pathOf("units", this.#id, this.#isDead ? "revive" : "kill"))));
  }

  get #isDead() {
    return this.page.board.status.killed?.includes(this.#id);
  }

  open({ unit }) {
    this.#id = unit;
    setText(byId("detail-title"), unit);
    this.#forgetPost();
  }

  #forgetPost() {
    this.place.set("");
    this.page.pin((this.#post = null));
  }

  get onMapClick() {
    if (!this.page.canAct) return null;
    return (position) => {
      this.place.set(`${position.lat.toFixed(5)}, ${position.lon.toFixed(5)}`);
      this.page.pin((this.#post = position));
    };
  }

  show({ roster, status, you }) {
    const unit = (this.#unit = roster.find(({ id }) => id === this.#id));
    this.body.classList.toggle("unknown", !unit);
    if (!unit) return;
    const { units = [], links = [], time_s } = this.page.frame ?? {};
    const index = units.findIndex(({ id }) => id === unit.id);
    const { route = [], lost_s } = units[index] ?? {};
    const neighbours = links.filter((pair) => pair.includes(index)).map(([one, other]) => units[one === index ? other : one].id);
    const state = stateOf(unit);
    const goal = { responding: "To the patient", transporting: "To hospital", idle: "To its post" }[state];
    const since = state === "lost" ? lost_s != null && ` since ${this.clock(lost_s)}` : unit.since_s != null && ` for ${duration(status.time_s - unit.since_s)}`;
    fillFacts(byId("unit-facts"), [
      ["State", STATE_NAMES[state] + (since || "")],
      ["Type", unit.type],
      ["Station", unit.station],
      ["Shift", unit.shift ? `${this.hourOf(unit.shift.start_s)} to ${this.hourOf(unit.shift.end_s)}` : !unit.on_shift && "Off shift"],
      ["Hospital", unit.hospital],
      [goal, goal && route.length > 1 && duration(route.at(-1)[2] - time_s)],
      ["Neighbours", neighbours.join(", ")],
      ...unit.link_faults.map(({ kind, peers }) => [LINK_FAULT_NAMES[kind], peers.join(", ") || "It reaches no other unit"]),
      ["Alarms", unit.alarms.join(", ").replaceAll("_", " ")],
    ]);
    show(byId("unit-call"), unit.call);
    setText(byId("unit-call"), `Open call ${unit.call}`);
    fill(byId("unit-overrides"), "li", unit.overrides.map(describeOverride));
    show(byId("release"), unit.post);
    setText(byId("service"), unit.out_of_service ? "Return to service" : "Take out of service");
    show(byId("kill"), status.can_kill && you.role === "admin");
    setText(byId("kill"), this.#isDead ? "Revive this unit" : "Kill this unit's process");
  }
}
