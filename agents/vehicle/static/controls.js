// The buttons by which a crew reports, and the lists and questions that some of them open.

import { SETTLE_MS, byId, closeDialog, makeButton, openDialog } from "./dom.js";
import { callName, distance, isAllDiverted, needName } from "./wording.js";

const FAR_M = 300;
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
const AFTER_UNDO = {
  decline: "You can be given the call again, unless another unit has it.",
  at_scene: "You will be on your way to the patient again.",
  transporting: "You will be on scene again.",
  at_hospital: "You will be on your way to hospital again.",
  free: "You will be with that patient again.",
  out_of_service: "You will be in service again.",
};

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

/** Why the crew is asked before this step counts. With no reason, one tap is enough. */
function doubts({ order, state, fix }, action, isUsual) {
  if (action === "at_scene") {
    const far = `${fix === "ok" ? "You are" : "With no GPS fix, you seem to be"} ${distance(order.away_m)} from the patient.`;
    return [!order.accepted && "You have not accepted this call.", order.away_m > FAR_M && far].filter(Boolean);
  }
  if (isUsual || action === "transporting") return [];
  const call = order && (state === "responding" ? `${callName(order.id, "Call")} goes to another unit.` : `This ends your part in ${callName(order.id)}.`);
  return [call, action === "out_of_service" && "You get no calls until you are back in service."].filter(Boolean);
}

export class Controls {
  #view = null;
  #signature = "";

  constructor(say) {
    this.say = (word) => say({ call: this.#view.order?.id ?? null, ...word });
  }

  show(view, isRelieved) {
    this.#view = view;
    const signature = JSON.stringify([view.actions, view.state, view.order?.id, view.next_order?.id, view.undo, isRelieved]);
    if (signature === this.#signature) return;
    this.#signature = signature;
    closeDialog();
    const hadFocus = byId("actions").contains(document.activeElement) || document.activeElement === document.body;
    byId("actions").replaceChildren(...this.#buttons(view, isRelieved));
    setTimeout(() => hadFocus && document.activeElement === document.body && this.focus(), SETTLE_MS);
  }

  /** Only the usual next step gets the focus, so that Enter never gives up a call. */
  focus() {
    byId("actions").querySelector(".main")?.focus({ preventScroll: true });
  }

  #buttons({ actions, state, hospitals, undo, next_order: next }, isRelieved) {
    const steps = actions.filter((action) => action !== state && action in LABELS);
    const usual = isRelieved ? "free" : USUAL_NEXT.find((action) => steps.includes(action));
    const special = {
      off_duty: "Back in service",
      on_scene: actions.includes("transporting") ? "Free, no transport" : "Free",
    };
    const step = (action) => this.#step(action, (action === "free" && special[state]) || LABELS[action], action === usual);
    const opener = (label, open) => makeButton(label, () => this.#ask(label, ...open(this.#view)));
    const chooseHospital = (view) => [[isAllDiverted(view) && "Every hospital is on diversion."], hospitalChoices(view)];
    const refuseNext = () => [
      [`${callName(next.id, "Call")}, priority ${next.priority}, goes to another unit. If it still waits when you are free, you may get it then.`],
      [["Yes, refuse it", { action: "decline", call: next.id }]],
    ];
    const undoStep = () => [
      [`You said “${LABELS[undo.step]}” for ${callName(undo.call)}.`, AFTER_UNDO[undo.step]],
      [[`Yes, undo “${LABELS[undo.step]}”`, { action: "undo", ...undo }]],
    ];
    return [
      usual && step(usual),
      undo && opener("Undo", undoStep),
      next && opener("Refuse next call", refuseNext),
      actions.includes("transporting") && hospitals.length > 1 && opener("Choose hospital", chooseHospital),
      actions.includes("ask") && opener("Ask for a unit", (view) => [[], needChoices(view)]),
      ...steps.filter((action) => action !== usual).map(step),
    ].filter(Boolean);
  }

  #step(action, label, isUsual) {
    const onClick = () => {
      const reasons = doubts(this.#view, action, isUsual);
      if (reasons.length) this.#ask(`${label}?`, reasons, [[`Yes, ${label.toLowerCase()}`, { action }]]);
      else this.say({ action });
    };
    return makeButton(label, onClick, isUsual ? "main" : "");
  }

  #ask(title, lines, choices) {
    openDialog(title, lines, choices.map(([label, word]) => [label, () => this.say(word)]));
  }
}
