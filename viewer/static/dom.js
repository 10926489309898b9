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

export function arrange(list, children) {
  children.forEach((child, index) => {
    if (list.children[index] !== child) list.insertBefore(child, list.children[index] ?? null);
  });
}
