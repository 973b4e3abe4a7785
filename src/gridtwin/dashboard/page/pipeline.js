// The pipeline's rates, backlogs and latencies.

import { byId, fillTable } from "./dom.js";
import { fixed, whole } from "./format.js";
import { TERMS } from "./terms.js";

export const TOTAL = "Last frame to estimate";
const STAGES = {
  "PMU to first frame": "From the time stamp to the arrival of a snapshot's first frame",
  "Queue and align": "From there until the snapshot closes, with any wait for a missing PMU",
  [TOTAL]: "The latency that the twin itself adds",
};

export function showPipeline(health) {
  const rates = [
    [{ text: "Frames in", title: TERMS.frames_in }, `${whole(health.frames_per_s)}/s`],
    [{ text: "Estimates out", title: TERMS.estimates_out }, `${whole(health.estimates_per_s)}/s`],
    ...Object.entries(health.backlog ?? {}).map(([service, records]) => [
      { text: `Backlog of ${service}`, title: TERMS.backlog },
      whole(records),
    ]),
  ];
  fillTable(byId("rates"), rates.map((cells) => ({ cells })));
  const stages = Object.entries(health.stages ?? {}).map(([name, percentiles]) => ({
    cells: [{ text: name, title: STAGES[name] ?? "One snapshot's time in this estimator or stage" }, ...percentiles.map((ms) => fixed(ms, ms < 10 ? 2 : ms < 100 ? 1 : 0))],
  }));
  fillTable(byId("stages"), stages);
}
