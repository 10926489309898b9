// What the tab keeps across a reload: the token, and all that has been typed but not sent.

import { element } from "./dom.js";

const DRAFT = "draft ";

export const token = () => sessionStorage.getItem("token");
export const forgetToken = () => sessionStorage.removeItem("token");
const setToken = (text) => sessionStorage.setItem("token", text.trim());

export const drafts = {
  get: (name) => JSON.parse(sessionStorage.getItem(DRAFT + name)),
  set: (name, value) => (value ? sessionStorage.setItem(DRAFT + name, JSON.stringify(value)) : sessionStorage.removeItem(DRAFT + name)),
  all: () => Object.fromEntries(Object.entries(sessionStorage).filter(([key]) => key.startsWith(DRAFT))),
  takeOver: (all) => Object.entries(all).forEach(([key, text]) => key.startsWith(DRAFT) && sessionStorage.setItem(key, text)),
};

/** What follows the "#" in the page's address. */
export const wanted = () => new URLSearchParams(location.hash.slice(1));
export const setWanted = (text) => history.replaceState(null, "", text ? `#${text}` : location.pathname);

// A token in the address is moved out of it, so that a shared link or a screenshot has none.
function takeTokenFromAddress() {
  const [, before, given] = location.hash.match(/^#((?:(?!token=)[^&]*&)*)token=(.*)$/) ?? [];
  if (given === undefined) return false;
  setToken(/%(?![2-7][0-9a-f])/i.test(given) ? given : decodeURIComponent(given));
  setWanted(before.slice(0, -1));
  return true;
}

/** Takes everything off the screen at once, however long the next page takes. */
export function leave(url) {
  document.body.hidden = true;
  if (url) location.replace(url);
  else location.reload();
}

// The Back button never signs anyone in: they may have signed out since at another broker, which cannot reach
// this one's storage.
if (performance.getEntriesByType("navigation")[0]?.type === "back_forward" && !document.wasDiscarded) forgetToken();
addEventListener("pageshow", ({ persisted }) => {
  if (!persisted) return;
  forgetToken();
  leave();
});
if (wanted().has("signed-out")) {
  sessionStorage.clear();
  setWanted("");
}
takeTokenFromAddress();
addEventListener("hashchange", () => takeTokenFromAddress() && leave());

/** Asks for a token, and resolves once one has been typed. `advice` says where to get one. */
export function signIn(advice) {
  const make = (tag, properties, ...children) => Object.assign(element(tag, "", ...children), properties);
  const field = make("input", { name: "token", type: "password", autocomplete: "off", pattern: "\\s*[!-~]+\\s*", required: true });
  const note = token() ? "That token is wrong, or has been revoked. Ask whoever runs the broker." : `Calls are patients' locations. ${advice}`;
  const parts = [make("h2", { id: "sign-in-title" }, "Sign in"), element("p", "", note), element("label", "", "Token ", field)];
  const form = make("form", { id: "token-form", method: "dialog" }, ...parts, element("button", "primary", "Sign in"));
  const dialog = document.body.appendChild(make("dialog", { id: "sign-in" }, form));
  dialog.setAttribute("aria-labelledby", "sign-in-title");
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (field.checkValidity()) setToken(field.value);
      dialog.remove();
      resolve();
    };
  });
}
