// The buttons by which a crew reports, and the lists that some of them open.

import { byId, setText } from "./dom.js";
import { needName } from "./wording.js";

export const SETTLE_MS = 600; // new buttons ignore a tap that was meant for the old ones
const CONFIRM_MS = 4000;

const LABELS = {
  accept: "Accept",
  decline: "Decline",
  at_scene: "At scene",
  transporting: "Transporting",
  at_hospital: "At hospital",
  free: "Free",
  out_of_service: "Out of service",
};
const USUAL_NEXT = ["accept", "at_scene", "at_hospital", "transporting", "free"];
const GIVING_UP = ["decline", "free", "out_of_service"]; // these take a second tap, unless usual

function makeButton(label, onClick, className = "") {
  const button = Object.assign(document.createElement("button"), { textContent: label, className });
  button.addEventListener("click", onClick);
  return button;
}

function hospitalChoices({ hospitals, diverted, specialities }) {
  const action = "transporting";
  const offers = Object.keys(specialities);
  const describe = (name) => {
    const marks = offers.filter((offer) => specialities[offer].includes(name));
    if (diverted.includes(name)) marks.unshift("ON DIVERSION");
    return marks.length ? `${name} (${marks.join(", ")})` : name;
  };
  return [
    ...offers.map((speciality) => [`Nearest with ${speciality}`, { action, speciality }]),
    ...hospitals.map((hospital) => [describe(hospital), { action, hospital }]),
  ];
}

// With the count, a request that is repeated over a bad connection still brings one unit.
function needChoices({ needs, asked }) {
  const count = (need) => asked.filter((other) => other === need).length + 1;
  return needs.map((need) => [needName(need), { action: "ask", need, count: count(need) }]);
}

export class Controls {
  #view = null;
  #signature = "";

  constructor(say) {
    this.say = (word) => say({ ...word, call: this.#view.order?.id ?? null });
    byId("choice-close").addEventListener("click", () => byId("choice").close());
  }

  show(view, isRelieved) {
    this.#view = view;
    const signature = JSON.stringify([view.actions, view.state, view.order?.id, isRelieved]);
    if (signature === this.#signature) return;
    this.#signature = signature;
    byId("choice").close();
    const hadFocus = byId("actions").contains(document.activeElement) || document.activeElement === document.body;
    const buttons = this.#buttons(view, isRelieved);
    for (const button of buttons) button.disabled = true;
    byId("actions").replaceChildren(...buttons);
    setTimeout(() => {
      for (const button of buttons) button.disabled = false;
      if (hadFocus && document.activeElement === document.body) this.focus();
    }, SETTLE_MS);
  }

  /** Only on the usual step, so that Enter never gives anything up. */
  focus() {
    byId("actions").querySelector(".main")?.focus({ preventScroll: true });
  }

  #buttons({ actions, state, hospitals }, isRelieved) {
    const steps = actions.filter((action) => action !== state && action in LABELS);
    const usual = isRelieved ? "free" : USUAL_NEXT.find((action) => steps.includes(action));
    const special = {
      off_duty: "Back in service",
      on_scene: actions.includes("transporting") ? "Free, no transport" : "Free",
    };
    const step = (action) => this.#step(action, (action === "free" && special[state]) || LABELS[action], action === usual);
    const opener = (label, choices) => makeButton(label, () => this.#open(label, choices(this.#view)));
    return [
      usual && step(usual),
      actions.includes("transporting") && hospitals.length > 1 && opener("Choose hospital", hospitalChoices),
      actions.includes("ask") && opener("Ask for a unit", needChoices),
      ...steps.filter((action) => action !== usual).map(step),
    ].filter(Boolean);
  }

  #step(action, label, isUsual) {
    const setAsking = (isAsking) => {
      button.classList.toggle("asking", isAsking);
      button.textContent = isAsking ? `${label}? Tap again` : label;
    };
    const onClick = () => {
      if (isUsual || !GIVING_UP.includes(action) || button.classList.contains("asking")) return this.say({ action });
      setAsking(true);
      setTimeout(() => setAsking(false), CONFIRM_MS);
    };
    const button = makeButton(label, onClick, isUsual ? "main" : "");
    return button;
  }

  #open(title, choices) {
    const choose = (word) => {
      byId("choice").close();
      this.say(word);
    };
    setText("choice-title", title);
    byId("choices").replaceChildren(...choices.map(([label, word]) => makeButton(label, () => choose(word))));
    byId("choice").showModal();
  }
}
