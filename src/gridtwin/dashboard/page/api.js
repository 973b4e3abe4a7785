// Asking the server. A request that hangs is given up, so that the page can try again.

export const STATUS = ["observed", "inferred", "unobservable"];
export const [OBSERVED, INFERRED, UNOBSERVABLE] = [0, 1, 2];

function address(path, query) {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    [value ?? []].flat().map((one) => [name, one]),
  );
  return `api/${path}?${new URLSearchParams(pairs)}`;
}

export const scenarioAddress = (run) => address("scenario", { run });
export const calibrationAddress = (run) => address("calibration", { run });

/** The answer, or null if there is none. */
export async function get(path, query = {}, timeoutMs = 4000) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), timeoutMs);
  try {
    const response = await fetch(address(path, query), { signal: abort.signal, cache: "no-store" });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  } finally {
    clearTimeout(timer);
  }
}

/** Why the event did not happen, or null if it did. */
export const control = (run, event, token) => post("control", { run }, event, token);

/** Why the slow input was not taken, or null if it was. */
export const sendSlow = (record, token) => post("slow", {}, record, token);

async function post(path, query, body, token) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${encodeURIComponent(token)}`;
  try {
    const request = { method: "POST", headers, body: JSON.stringify(body) };
    const response = await fetch(address(path, query), request);
    return response.ok ? ((await response.json()).refusal ?? null) : await response.text();
  } catch {
    return "The dashboard's server does not answer.";
  }
}

/** The values of every bus come as base64 of single floats. */
export function unpack(arrays) {
  const floats = (text) => {
    const binary = atob(text);
    const bytes = new Uint8Array(binary.length);
    for (let index = 0; index < bytes.length; index++) bytes[index] = binary.charCodeAt(index);
    return new Float32Array(bytes.buffer);
  };
  return Object.fromEntries(Object.entries(arrays).map(([name, text]) => [name, text && floats(text)]));
}
