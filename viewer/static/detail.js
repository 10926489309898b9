// The card of the picked unit or call, and the popup that places a call.

import { getJson, post } from "./api.js";
import { button, byId, element, setText } from "./dom.js";
import { LINK_FAULT_NAMES, STATE_NAMES, duration, localClock, stateOf } from "./format.js";

const PRIORITIES = ["Life-threatening", "Urgent", "Routine"];

export class Detail {
  story = null;
  #picked = null;
  #opener = null;
  #content = "";
  #action = null;
  #isFetching = false;

  constructor(city, onClose) {
    this.city = city;
    this.clock = localClock(city);
    byId("detail-close").addEventListener("click", onClose);
    byId("detail-action").addEventListener("click", async () => {
      setText(byId("detail-error"), "");
      await post(this.#action.path).catch((error) => setText(byId("detail-error"), error.message));
    });
  }

  open(picked) {
    const card = byId("detail");
    const hadFocus = card.contains(document.activeElement);
    this.#picked = picked;
    this.story = null;
    card.hidden = !picked;
    setText(byId("detail-error"), "");
    if (!picked) {
      if (hadFocus) (this.#opener.isConnected ? this.#opener : byId("map")).focus({ preventScroll: true });
      return;
    }
    if (!hadFocus) this.#opener = document.activeElement;
    this.#fill(picked.unit ?? `Call ${picked.call}`, []);
    card.focus({ preventScroll: true });
    scrollTo(0, 0); // on a phone, the lists are below the map
  }

  async show(frame) {
    const picked = this.#picked;
    if (picked?.unit) this.#showUnit(frame, picked.unit);
    if (!picked?.call || this.#isFetching) return;
    this.#isFetching = true;
    const story = await getJson("map/story", { call: picked.call, time_s: frame.time_s }).catch(() => this.story);
    this.#isFetching = false;
    if (picked !== this.#picked) return;
    this.story = story;
    if (story) this.#showCall(story, frame);
    else this.#fill(`Call ${picked.call}`, [], ["There is no such call at this time."]);
  }

  #showUnit(frame, id) {
    const index = frame.units.findIndex((unit) => unit.id === id);
    if (index < 0) return this.#fill(id, [], ["This unit has not reported yet."]);
    const unit = frame.units[index];
    const isLost = stateOf(unit) === "lost";
    const neighbours = frame.links
      .filter((pair) => pair.includes(index))
      .map(([one, other]) => frame.units[one === index ? other : one].id);
    const goal = { responding: "To the patient", transporting: "To hospital" }[unit.state] ?? "To its post";
    const facts = [
      ["State", isLost ? `Lost since ${this.clock(unit.lost_s)}` : STATE_NAMES[unit.state]],
      ["Call", unit.call],
      ["Hospital", unit.hospital],
      [goal, unit.route.length > 1 ? duration(unit.route.at(-1)[2] - frame.time_s) : null],
      ["Neighbours", neighbours.join(", ") || null],
      ...unit.link_faults.map(({ kind, peers }) => [LINK_FAULT_NAMES[kind], peers.join(", ") || "It reaches no other unit"]),
    ];
    const [verb, label] = isLost ? ["revive", "Revive this unit"] : ["kill", "Kill this unit's process"];
    const action = this.city.can_kill ? { label, path: `units/${encodeURIComponent(id)}/${verb}` } : null;
    this.#fill(id, facts, [], action);
  }

  #showCall(story, frame) {
    const after = (timeS) => (timeS === null ? null : `after ${duration(timeS - story.received_s)}`);
    const isOpen = story.arrived_s === null && story.cancelled_s === null;
    const coming = frame.calls.find(({ id }) => id === story.call)?.units.join(", ");
    const facts = [
      ["Priority", `${story.priority}, ${PRIORITIES[story.priority - 1].toLowerCase()}`],
      ["Received", this.clock(story.received_s)],
      ["Unit", isOpen ? coming || "None yet" : story.unit],
      ["Reached", after(story.arrived_s)],
      ["At hospital", after(story.at_hospital_s)],
      ["Cleared", after(story.cleared_s)],
      ["Cancelled", after(story.cancelled_s)],
    ];
    const path = `calls/${encodeURIComponent(story.call)}/cancel`;
    const action = isOpen && !this.city.playback ? { label: "Cancel this call", path } : null;
    this.#fill(`Call ${story.call}`, facts, story.lines, action);
  }

  #fill(title, facts, lines = [], action = null) {
    setText(byId("detail-title"), title);
    this.#action = action;
    byId("detail-action").hidden = !action;
    setText(byId("detail-action"), action?.label ?? "");
    const content = JSON.stringify([facts, lines]);
    if (content === this.#content) return;
    this.#content = content;
    const known = facts.filter(([, value]) => value != null);
    byId("detail-body").replaceChildren(
      element("dl", "", ...known.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)])),
      element("ol", "story", ...lines.map((line) => element("li", line.startsWith(" ") ? "bid" : "", line))),
    );
  }
}

/** A click alone sends nobody: the priority has to be chosen too. */
export function offerCall(map, at) {
  // With an id of its own, a call that is sent twice is still one call.
  const random = [...crypto.getRandomValues(new Uint8Array(3))];
  const id = `map-${random.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
  const problem = element("p", "error");
  problem.setAttribute("role", "alert");
  const place = async (priority) => {
    try {
      await post("calls", { id, lat: L.Util.formatNum(at.lat), lon: L.Util.formatNum(at.wrap().lng), priority });
      map.closePopup();
      map.getContainer().focus({ preventScroll: true });
    } catch (error) {
      problem.textContent = error.status === 422 ? "No road is near here. Click closer to the streets." : error.message;
      popup.update();
    }
  };
  const choices = PRIORITIES.map((name, index) => {
    const sign = element("span", "call-marker", element("b", "", `P${index + 1}`));
    sign.dataset.priority = index + 1;
    return button("", () => place(index + 1), sign, name);
  });
  const content = element("div", "new-call", element("h2", "", "Place a call here"), ...choices, problem);
  const popup = L.popup({ minWidth: 190, maxWidth: 190, closeOnClick: false, autoPanPadding: [12, 64] });
  popup.setLatLng(at).setContent(content).openOn(map);
  choices[0].focus({ preventScroll: true });
}
