export const byId = (id) => document.getElementById(id);

/** Unchanged text is left alone, or a screen reader would read it again. */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export const SETTLE_MS = 600; // a new button ignores a tap that was meant for what was there before

/** Each line is its text, or its text and a class. Unchanged lines keep their place in a scroll. */
export function setLines(id, lines, tag = "p") {
  const parts = lines.filter(Boolean).map((line) => [line].flat());
  const shown = [...byId(id).children].map((child) => child.textContent);
  if (JSON.stringify(shown) === JSON.stringify(parts.map(([text]) => text))) return;
  const make = ([textContent, className = ""]) => Object.assign(document.createElement(tag), { textContent, className, dir: "auto" });
  byId(id).replaceChildren(...parts.map(make));
  byId(id).scrollTop = 0;
}

export function makeButton(label, onClick, className = "") {
  const button = Object.assign(document.createElement("button"), { textContent: label, className, disabled: true });
  button.addEventListener("click", onClick);
  setTimeout(() => (button.disabled = false), SETTLE_MS);
  return button;
}

/** The page's one dialog. Each choice is a label, and what a tap on it does. */
export function openDialog(title, lines, choices = []) {
  const choose = (act) => () => {
    closeDialog();
    act();
  };
  setText("choice-title", title);
  setLines("choice-text", lines);
  byId("choices").replaceChildren(...choices.map(([label, act]) => makeButton(label, choose(act))));
  if (!byId("choice").open) byId("choice").showModal();
}

export const closeDialog = () => byId("choice").close();
