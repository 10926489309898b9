// Requests to the server that sent this page or, once that fails, to another broker of the fleet.

import { drafts, leave, setWanted, token, wanted } from "./session.js";

const READ_PATIENCE_MS = 60_000;
const CHANGE_PATIENCE_MS = 6000;

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

const HOME = new URL(".", location).href;
const brokers = new Set([HOME]);
let base = HOME;
let leaving = new AbortController();

export const isAway = () => base !== HOME;
export const brokerUrl = () => base;

/** Loads the page afresh, from the broker in use. The token and the drafts move there with it. */
export async function openBrokersPage() {
  if (!isAway()) return leave();
  const parts = wanted();
  if (Object.keys(drafts.all()).length) parts.set("drafts", await send("POST", "map/drafts", drafts.all()));
  const hash = [String(parts), token() && `token=${encodeURIComponent(token())}`].filter(Boolean).join("&");
  sessionStorage.clear();
  leave(`${base}#${hash}`);
}

export async function takeOverDrafts() {
  const parts = wanted();
  if (!parts.has("drafts")) return;
  drafts.takeOver(await getJson("map/drafts", { key: parts.get("drafts") }));
  parts.delete("drafts");
  setWanted(String(parts));
}

export function signOut() {
  sessionStorage.clear();
  setWanted("");
  leave(isAway() && `${base}#signed-out`);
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
  if (token()) headers.Authorization = `Bearer ${token()}`;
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

/** The time limit is short only while there is another broker to turn to. */
export async function getBoard(query) {
  const board = await fromAnyBroker(() => getJson("board", query, brokers.size > 1 ? 3000 : 15_000));
  board.queue.forEach(fillInCall);
  for (const unit of board.roster) unit.meets ??= [unit.type, "ambulance"];
  for (const closure of board.closures) closure.name ??= closure.street ?? "an area";
  return board;
}

/** During an upgrade, the page may turn to a broker of release 0.2.0, which gives less. */
export function fillInCall(call) {
  if (call.note_list) return call;
  for (const one of [...call.orders, ...call.overrides]) one.text = `${one.unit} ${one.state.replaceAll("_", " ")}`;
  const note_list = call.notes ? [{ by: "", time_s: call.received_s, text: call.notes }] : [];
  const [standing, timing] = call.overdue ? ["overdue", "overdue"] : [call.unmet.length ? "open" : "reached", ""];
  return Object.assign(call, { note_list, near: "", standing, timing, needs_by_priority: Array(3).fill(call.needs) });
}

/** Every change that the page makes is safe to repeat, at the same broker or another. */
export async function send(method, path, body) {
  const content = body && { headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  try {
    const response = await fromAnyBroker(() => request(path, { method, ...content }, CHANGE_PATIENCE_MS));
    return await response.json();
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
