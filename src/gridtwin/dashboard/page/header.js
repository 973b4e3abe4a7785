// The figures across the top, and whether the page is live.

import { OBSERVED } from "./api.js";
import { byId, setText } from "./dom.js";
import { brief, duration, fixed, isoTime, known, whole } from "./format.js";

const STALE_S = 1.2;
const DELAYED_MS = 2000;
const FIGURES = ["frequency", "voltages", "reporting", "observed", "verdict"];

export function showGridName(grid) {
  document.title = `${grid.name} · gridtwin`;
  setText(byId("grid-name"), `${grid.name} · ${whole(grid.buses.x.length)} buses · ${grid.rate_hz}/s`);
}

/** While live, a figure turns amber only for what lasts. */
export function showFigures(grid, view, live) {
  if (!view) {
    for (const id of FIGURES) setText(byId(id), "–", "");
    return setText(byId("clock"), "");
  }
  const { moment, lasting } = view;
  const { vm_pu: magnitudes, status } = moment.arrays;
  const some = magnitudes.filter(known).sort();
  const pmus = grid.pmus.bus.length;
  const unheard = new Set([...lasting.silent, ...moment.missing]).size;
  const observed = status.filter((one) => one === OBSERVED).length;
  const { verdict } = moment.check;
  const alarm = (lasts, now) => (lasts || (!live && now) ? "silent" : "");
  const said = { passed: "Passed", failed: "Failed", unchecked: "Untestable" }[verdict];
  setText(byId("clock"), `${isoTime(moment.time_ms).slice(0, live ? 19 : 23).replace("T", " ")} UTC`);
  setText(byId("frequency"), fixed(moment.frequency_hz, 3, " Hz"));
  setText(byId("voltages"), some.length ? `${fixed(some[0], 3)}–${fixed(some.at(-1), 3)} pu` : "–");
  setText(byId("reporting"), `${whole(pmus - unheard)} of ${whole(pmus)}`, alarm(lasting.silent.length, unheard));
  setText(
    byId("observed"),
    `${whole(observed)} of ${whole(status.length)}`,
    alarm(lasting.blind, observed < status.length),
  );
  const passing = live && known(view.passed) ? `${Math.round(100 * view.passed)}% pass` : said;
  setText(byId("verdict"), passing, alarm(lasting.check, verdict === "failed"));
}

export function showLatency(medianMs) {
  setText(byId("latency"), brief(medianMs, " ms"));
}

/** `answer` is the server's latest, `waitedS` its age, and `view` what the page shows. */
export function showState({ grid, live, answer, view, waitedS }) {
  const [state, message] = live ? liveState(grid, answer, view, waitedS) : pastState(answer, view);
  if (document.body.dataset.state !== state) document.body.dataset.state = state;
  setText(byId("state"), state);
  setText(byId("banner"), `${message} ${answer?.trouble ?? ""}`.trim());
}

function liveState(grid, answer, view, waitedS) {
  const cause = waitedS > 2 ? "The dashboard's server does not answer." : (answer?.problem ?? "");
  if (!view) return ["waiting", `Waiting for the first estimate. ${cause}`];
  const ageS = view.age_s + (performance.now() - view.receivedMs) / 1e3;
  if (ageS > Math.max(STALE_S, 1.7 / grid.rate_hz)) {
    return ["stale", `These values are stale: no estimate for ${duration(ageS)}. ${cause}`];
  }
  if (view.latency_ms > DELAYED_MS) {
    return ["delayed", `These values are ${duration(view.latency_ms / 1e3)} old: the pipeline is behind.`];
  }
  return ["live", ""];
}

function pastState(answer, view) {
  if (!answer) return ["history", "The dashboard's server does not answer."];
  if (!view) return ["history", answer.problem ?? "Nothing is stored for this time."];
  return [view.stored ? "history" : "paused", view.seriesProblem ?? ""];
}
