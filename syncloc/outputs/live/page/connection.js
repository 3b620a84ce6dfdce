// The server's routes. Events are read with fetch, since EventSource tells nothing of a refusal.

const SILENCE_MS = 5000; // the server sends something every second
const RETRY_MS = [500, 1000, 2000];
const token = new URLSearchParams(location.search).get("token");
const headers = token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : {};

export const hasToken = Boolean(token);

/** The server answered, and said no. */
export class Refusal extends Error {}

async function request(route, options) {
  const response = await fetch(`api/${route}`, { headers, ...options });
  if (!response.ok) throw new Refusal((await response.json()).error);
  return response;
}

export async function fetchHistory() {
  return (await request("history", { signal: AbortSignal.timeout(SILENCE_MS) })).json();
}

export function sendChange(change) {
  const signal = AbortSignal.timeout(SILENCE_MS);
  return request("faults", { method: "POST", body: JSON.stringify(change), signal });
}

/** For ever. A hidden tab disconnects, since a browser has only six connections to one server. */
export async function followStates(onState, onDisconnect) {
  for (let failures = 0; ; ) {
    while (document.hidden) {
      await new Promise((shown) =>
        document.addEventListener("visibilitychange", shown, { once: true }),
      );
    }
    let error = null;
    try {
      for await (const state of states()) {
        failures = 0;
        onState(state);
      }
    } catch (caught) {
      error = caught;
    }
    if (document.hidden) continue;
    onDisconnect(error);
    await new Promise((due) => setTimeout(due, RETRY_MS[failures++] ?? RETRY_MS.at(-1)));
  }
}

async function* states() {
  const stop = new AbortController();
  let watchdog = setTimeout(() => stop.abort(), SILENCE_MS);
  try {
    const response = await request("events", { signal: stop.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let pending = "";
    while (!document.hidden) {
      const { value, done } = await reader.read();
      if (done) return;
      clearTimeout(watchdog);
      watchdog = setTimeout(() => stop.abort(), SILENCE_MS);
      pending += value;
      if (!value.includes("\n")) continue;
      const lines = pending.split("\n");
      pending = lines.pop();
      const newest = lines.findLast((line) => line.startsWith("data: "));
      if (newest) yield JSON.parse(newest.slice("data: ".length));
    }
  } finally {
    clearTimeout(watchdog);
    stop.abort();
  }
}
