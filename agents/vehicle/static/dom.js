export const byId = (id) => document.getElementById(id);

/** Unchanged text is left alone, or a screen reader would read it again. */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}
