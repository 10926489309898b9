// Requests to the server that sent this page.

const PATIENCE_MS = 5000;

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token.trim());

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

async function request(path, options) {
  const headers = { ...options.headers };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  const response = await fetch(`api/${path}`, { ...options, headers });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  throw new Refused(response.status, error ?? `The server answered ${response.status}.`);
}

export const get = (path, query = {}) => request(`${path}?${new URLSearchParams(query)}`, {});

export async function getJson(path, query) {
  return (await get(path, query)).json();
}

export async function post(path, body = {}) {
  try {
    const response = await request(path, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    return await response.json();
  } catch (error) {
    throw error instanceof Refused ? error : new Error("The broker did not answer. Try again.");
  }
}
