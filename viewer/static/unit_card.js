// One unit's card: its state, and the instructions that a dispatcher can give it.

import { pathOf, send } from "./api.js";
import { byId, fill, fillFacts, fillOptions, onSubmit, setText, show } from "./dom.js";
import { PlaceBox } from "./fields.js";
import { LINK_FAULT_NAMES, STATE_NAMES, duration, lineOf, localClock, stateOf } from "./format.js";

const SOURCES = { gpsd: "Its receiver", phone: "The crew's phone", tracker: "A tracker app" };

function positionOf({ state, position_source: source, position_age_s: ageS }) {
  if (source === "simulated") return "Simulated";
  if (source === "none") return "Unknown: it has had no usable fix, so the map shows a guess";
  if (!source) return state && "The unit does not say what it rests on";
  return `${SOURCES[source] ?? source}, ${ageS ? `last heard ${duration(ageS)} ago` : "up to date"}`;
}

export class UnitCard {
  body = byId("unit-card");
  #id = null;
  #unit = null;
  #post = null;
  #hospitals = "";

  constructor(page) {
    this.page = page;
    this.clock = localClock(page.city);
    this.hourOf = localClock(page.city, { second: undefined });
    const stations = page.city.stations.map(({ name, at }) => ({ name, kind: "station", ...page.positionOf(at) }));
    const onChoose = (place) => {
      page.pin((this.#post = place));
      if (place) page.reveal(place);
    };
    this.place = new PlaceBox(byId("post-place"), { onChoose, next: () => byId("post-form").querySelector("button"), offered: stations });
    const direct = (body) => send("PATCH", pathOf("units", this.#id), body);
    onSubmit(byId("post-form"), async () => {
      const isSent = await page.act(async () => {
        await this.place.choosing;
        if (!this.#post) throw new Error("Choose the post first: a match, or a click on the map.");
        return direct({ post: { lat: this.#post.lat, lon: this.#post.lon } });
      });
      if (isSent) this.#forgetPost();
    });
    onSubmit(byId("hospital-form"), () => page.act(() => direct({ hospital: byId("hospital-form").elements.hospital.value })));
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
    this.#hospitals = "";
    byId("hospital-form").reset();
    this.#forgetPost();
  }

  #forgetPost() {
    this.place.set("");
    this.page.pin((this.#post = null));
  }

  get onMapClick() {
    if (!this.page.canAct) return null;
    return (position) => {
      this.place.set("The spot on the map");
      this.page.pin((this.#post = position));
    };
  }

  show({ roster, status, you, diversions }) {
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
      ["Position", positionOf(unit)],
      ["Post", unit.post_name],
      ["Did not answer", unit.unanswered_call && `Call ${unit.unanswered_call}. Its crew puts it back in service.`],
      ["Hospital", unit.hospital],
      ["Sent to", unit.chosen_hospital !== unit.hospital && unit.chosen_hospital],
      [goal, goal && route.length > 1 && duration(route.at(-1)[2] - time_s)],
      ["Neighbours", neighbours.join(", ")],
      ...unit.link_faults.map(({ kind, peers }) => [LINK_FAULT_NAMES[kind], peers.join(", ") || "It reaches no other unit"]),
      ["Alarms", unit.alarms.join(", ").replaceAll("_", " ")],
    ]);
    show(byId("unit-call"), unit.call);
    setText(byId("unit-call"), `Open call ${unit.call}`);
    fill(byId("unit-overrides"), "li", unit.overrides.map(lineOf));
    this.#offerHospitals(unit, diversions);
    show(byId("release"), unit.post);
    setText(byId("service"), unit.out_of_service ? "Return to service" : "Take out of service");
    show(byId("kill"), status.can_kill && you.role === "admin");
    setText(byId("kill"), this.#isDead ? "Revive this unit" : "Kill this unit's process");
  }

  #offerHospitals({ call, state, meets }, diversions) {
    const isDiverted = (name) => diversions.some(({ hospital, in_force }) => in_force && hospital === name);
    const options = this.page.city.hospitals.map(({ name }) => [name, isDiverted(name) ? `${name} (diverted)` : name]);
    show(byId("hospital-form"), call && state !== "handover" && meets.includes("ambulance") && options.length);
    if (this.#hospitals !== options.join()) fillOptions(byId("hospital-form").elements.hospital, [["", "…"], ...options]);
    this.#hospitals = options.join();
  }
}
