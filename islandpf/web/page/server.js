// Requests to `islandpf web`. They go through fetch, since an EventSource or a link cannot bear the token.

export class Refusal extends Error {
  constructor(status, facts) {
    super(facts.error);
    Object.assign(this, { status, steps: facts.steps ?? 0 });
  }
}

export const streamPath = (name) => `streams/${encodeURIComponent(name)}`;

export async function ask(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, { ...options, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (response.ok) return response;
  throw new Refusal(response.status, await response.json().catch(() => ({ error: response.statusText })));
}

// The cluster's state, twice a second, until the server goes or has been silent for too long.
// A browser has six connections for all its tabs, so one that is hidden gives its own up.
export async function* looks(silence = 8000) {
  const connection = new AbortController();
  let timer = setTimeout(() => connection.abort(), silence);
  document.addEventListener("visibilitychange", () => connection.abort(), { signal: connection.signal });
  try {
    const response = await ask("events", { signal: connection.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let text = "", piece; !(piece = await reader.read()).done; ) {
      clearTimeout(timer);
      timer = setTimeout(() => connection.abort(), silence);
      const events = (text + piece.value).split("\n\n");
      text = events.pop();
      if (events.length) yield JSON.parse(events.at(-1).slice("data: ".length));
    }
  } finally {
    clearTimeout(timer);
    connection.abort();
  }
}
