// Requests to the page's own unit.

const PATIENCE_MS = 4000;

export const hasToken = () => localStorage.getItem("crew-token") !== null;
export const keepToken = (token) => localStorage.setItem("crew-token", token);

// The token stays on the phone and out of the address bar, so that a bookmark keeps working.
export function adoptLinkedToken() {
  const [, token] = location.hash.split("#token=");
  if (!token) return;
  keepToken(/%(?![2-7][0-9a-f])/i.test(token) ? token : decodeURIComponent(token));
  history.replaceState(null, "", location.pathname);
}

export async function ask(path, body) {
  const token = localStorage.getItem("crew-token");
  const response = await fetch(`api/${path}`, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}
