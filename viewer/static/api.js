// Requests to the server that sent this page or, once that fails, to another broker of the fleet.

import { byId, setText } from "./dom.js";

const READ_PATIENCE_MS = 60_000;
const CHANGE_PATIENCE_MS = 6000;

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem("token") !== null;
const setToken = (token) => sessionStorage.setItem("token", token.trim());

// A token in the address is moved out of it, so that a shared link or a screenshot has none.
function takeTokenFromAddress() {
  if (!location.hash.startsWith("#token=")) return false;
  const token = location.hash.slice("#token=".length);
  setToken(/%(?![2-7][0-9a-f])/i.test(token) ? token : decodeURIComponent(token));
  history.replaceState(null, "", location.pathname);
  return true;
}
takeTokenFromAddress();
addEventListener("hashchange", () => takeTokenFromAddress() && location.reload());

/** Resolves once a token has been typed. The page behind keeps all that it holds. */
export function signIn() {
  const [dialog, { token }] = [byId("sign-in"), byId("token-form").elements];
  if (hasToken()) setText(byId("token-note"), "That token is wrong. Ask whoever runs the broker.");
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (/^\s*[!-~]+\s*$/.test(token.value)) setToken(token.value);
      token.value = "";
      resolve();
    };
  });
}

export function signOut() {
  sessionStorage.removeItem("token");
  openBrokersPage();
}

const HOME = new URL(".", location).href;
const brokers = new Set([HOME]);
let base = HOME;
let leaving = new AbortController();

export const isAway = () => base !== HOME;
export const brokerUrl = () => base;

/** Loads the page afresh, from the broker in use. */
export function openBrokersPage() {
  if (!isAway()) location.reload();
  else location.assign(hasToken() ? `${base}#token=${encodeURIComponent(sessionStorage.getItem("token"))}` : base);
}

export function learnBrokers(peers) {
  for (const { url } of peers) if (url) brokers.add(new URL(url.endsWith("/") ? url : `${url}/`).href);
}

/** Turns from a broker that has failed to the next, unless another request has done so. */
function moveOn(from) {
  if (from !== base || brokers.size === 1) return;
  const all = [...brokers];
  base = all[(all.indexOf(base) + 1) % all.length];
  leaving.abort();
  leaving = new AbortController();
}

const isBrokersFault = (error) => !(error instanceof Refused) || error.status >= 500;

async function request(path, options, patienceMs) {
  const signal = AbortSignal.any([leaving.signal, AbortSignal.timeout(patienceMs)]);
  const headers = { ...options.headers };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  const response = await fetch(`${base}api/${path}`, { ...options, headers, signal });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw new Refused(response.status, error ?? `The server answered ${response.status}.`);
}

export function get(path, query = {}, patienceMs = READ_PATIENCE_MS) {
  return request(`${path}?${new URLSearchParams(query)}`, {}, patienceMs);
}

export async function getJson(path, query, patienceMs) {
  return (await get(path, query, patienceMs)).json();
}

/** Asks each broker in turn until one answers. */
async function fromAnyBroker(ask) {
  for (let left = brokers.size; ; left--) {
    const asked = base;
    try {
      return await ask();
    } catch (error) {
      if (isBrokersFault(error)) moveOn(asked);
      if (!isBrokersFault(error) || left === 1) throw error;
    }
  }
}

/** The last broker that is left gets all the time it needs. */
export const getBoard = (query) => fromAnyBroker(() => getJson("board", query, brokers.size > 1 ? 3000 : 15_000));

/** Every change that the page makes is safe to repeat, at the same broker or another. */
export async function send(method, path, body) {
  const content = body && { headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  try {
    const response = await fromAnyBroker(() => request(path, { method, ...content }, CHANGE_PATIENCE_MS));
    return await response.json().catch(() => null);
  } catch (error) {
    throw error instanceof Refused ? error : new Error("No broker answered, so this may not have been done. Try again.");
  }
}

export const pathOf = (...parts) => parts.map(encodeURIComponent).join("/");

/** Short enough to read out over a radio. With an id of its own, what is sent twice counts once. */
export function newId() {
  const letters = [...crypto.getRandomValues(new Uint8Array(8))].map((byte) => "0123456789ABCDEFGHJKMNPQRSTVWXYZ"[byte % 32]);
  return letters.toSpliced(4, 0, "-").join("");
}
