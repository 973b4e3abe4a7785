// The verdicts and the figures across the top, and whether the page is live.

import { OBSERVED } from "./api.js";
import { byId, setText } from "./dom.js";
import { branchName, brief, duration, fixed, isoTime, known, percent, whole } from "./format.js";

const STALE_S = 1.2;
const DELAYED_MS = 2000;
const FIGURES = ["frequency", "voltages", "heaviest", "reporting", "observed", "verdict"];

export function showGridName(grid) {
  document.title = `${grid.name} · gridtwin`;
  setText(byId("grid-name"), `${grid.name} · ${whole(grid.buses.x.length)} buses · ${grid.rate_hz}/s`);
}

/** While live, a figure turns amber only for what lasts. */
export function showFigures(grid, view, live) {
  for (const subject of ["grid", "estimate"]) showVerdict(byId(`${subject}-verdict`), view?.verdict[subject]);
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
  const alarm = (lasts, now) => (lasts || (!live && now) ? "silent" : "");
  const band = some.length ? `${fixed(some[0], 3)}–${fixed(some.at(-1), 3)} pu` : "–";
  setText(byId("clock"), `${isoTime(moment.time_ms).slice(0, live ? 19 : 23).replace("T", " ")} UTC`);
  setText(byId("frequency"), fixed(moment.frequency_hz, 3, " Hz"));
  setText(byId("voltages"), band, alarm(lasting.beyond.length));
  setText(byId("heaviest"), heaviest(grid, moment.arrays), alarm(lasting.overloaded.length));
  setText(byId("reporting"), `${whole(pmus - unheard)} of ${whole(pmus)}`, alarm(lasting.silent.length, unheard));
  setText(
    byId("observed"),
    `${whole(observed)} of ${whole(status.length)}`,
    alarm(lasting.blind, observed < status.length),
  );
  const said = { passed: "passed", failed: "failed", unchecked: "untestable" }[moment.check.verdict];
  setText(byId("verdict"), live && known(view.passed) ? `${Math.round(100 * view.passed)}% pass` : said);
}

function showVerdict(box, { level = "unknown", word = "–", why = "" } = {}) {
  box.dataset.level = level;
  setText(box.querySelector("strong"), word);
  setText(box.querySelector("p"), why);
  box.querySelector("p").title = why;
}

function heaviest(grid, { loading, flow_mw: flows }) {
  const rated = loading.some(known);
  const values = rated ? loading : flows.map(Math.abs);
  const row = values.reduce((best, value, at) => (value > (values[best] || 0) ? at : best), 0);
  if (!known(values[row])) return "–";
  return `${rated ? percent(values[row]) : `${whole(values[row])} MW`} on ${branchName(grid, row)}`;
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
