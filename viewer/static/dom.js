// Building elements. Text only ever enters as a text node, so a name can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child != null));
  return made;
}

export function button(className, onClick, ...children) {
  const made = element("button", className, ...children);
  made.type = "button";
  made.addEventListener("click", onClick);
  return made;
}

export function glyph(name) {
  const [svg, use] = ["svg", "use"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  use.setAttribute("href", `#glyph-${name}`);
  svg.setAttribute("aria-hidden", "true");
  svg.append(use);
  return svg;
}

// These two leave an unchanged element alone, which spares the browser a new layout.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function setAttribute(target, name, value) {
  if (target.getAttribute(name) !== value) target.setAttribute(name, value);
}

/** Keeps one thing for each item's key, so that focus and clicks survive every new frame. */
export class Keyed extends Map {
  constructor(create, remove) {
    super();
    Object.assign(this, { create, remove });
  }

  sync(items, keyOf) {
    const wanted = new Set(items.map(keyOf));
    for (const [key, thing] of this) {
      if (!wanted.has(key)) {
        this.remove(thing);
        this.delete(key);
      }
    }
    return items.map((item) => {
      if (!this.has(keyOf(item))) this.set(keyOf(item), this.create(item));
      return this.get(keyOf(item));
    });
  }
}

/** The row that has the focus stays put and the others move round it, since moving it would blur it. */
export function arrange(list, children) {
  const focused = children.find((child) => child.contains(document.activeElement));
  let next = list.firstElementChild;
  for (const child of children) {
    if (child === next || child === focused) next = child.nextElementSibling;
    else list.insertBefore(child, next);
  }
}

/** Shows each [text, kind] in a child of its own, and reuses the children that are there. */
export function fill(list, tag, items) {
  while (list.children.length > items.length) list.lastChild.remove();
  items.forEach(([text, kind = ""], index) => {
    const child = list.children[index] ?? list.appendChild(element(tag));
    setText(child, text);
    setAttribute(child, "data-kind", kind);
  });
}

/** Shows each [name, value] that has a value. */
export function fillFacts(list, facts) {
  const texts = facts.filter(([, value]) => value).flat();
  while (list.children.length > texts.length) list.lastChild.remove();
  texts.forEach((text, index) => setText(list.children[index] ?? list.appendChild(element(index % 2 ? "dd" : "dt")), text));
}

/** From [value, text] pairs. What was chosen stays chosen, if it is still there. */
export function fillOptions(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value, false, String(value) === chosen)));
}

export function show(target, isShown) {
  if (target.hidden !== !isShown) target.hidden = !isShown;
}

export function onSubmit(form, submit) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  form.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
  });
}

/** Resolves to the value of one of the `choices`, each [value, label, class]. The first must be the safe one. */
export function ask({ title, text, choices, withNeeds = false }) {
  const dialog = byId("confirm");
  setText(byId("confirm-title"), title);
  setText(byId("confirm-text"), text);
  show(byId("confirm-needs"), withNeeds);
  const controls = choices.map(([value, label, className]) => button(className, () => dialog.close(value), label));
  byId("confirm-choices").replaceChildren(...controls);
  dialog.returnValue = "";
  dialog.showModal();
  controls.at(withNeeds ? -1 : 0).focus();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue)));
}

/** A list of buttons that is one stop for Tab, and is walked with the arrow keys. */
export class RowList {
  #stop = null;

  constructor(list) {
    this.list = list;
    list.addEventListener("focusin", ({ target }) => target !== list && this.#stopAt(target));
    list.addEventListener("keydown", (event) => {
      const controls = [...list.querySelectorAll("li:not([hidden]) > button")];
      const index = controls.indexOf(event.target);
      const to = { ArrowDown: index + 1, ArrowUp: index - 1, Home: 0, End: controls.length - 1 }[event.key];
      if (to === undefined) return;
      event.preventDefault();
      controls[to]?.focus();
    });
  }

  static row(onClick, ...children) {
    const control = button("", onClick, ...children);
    control.tabIndex = -1;
    return element("li", "", control);
  }

  /** `sync` gives the rows. If it removes the one that had the focus, the first gets it. */
  update(sync) {
    const hadFocus = this.list.contains(document.activeElement);
    arrange(this.list, sync());
    if (!this.#stop?.isConnected || this.#stop.parentElement.hidden) this.#stopAt(this.#first);
    if (hadFocus && !this.list.contains(document.activeElement)) this.#stop?.focus({ preventScroll: true });
  }

  focus() {
    this.#first?.focus();
  }

  get #first() {
    return this.list.querySelector("li:not([hidden]) > button");
  }

  #stopAt(control) {
    if (this.#stop) this.#stop.tabIndex = -1;
    if (control) control.tabIndex = 0;
    this.#stop = control;
  }
}
