// The pipeline's rates, backlogs and latencies.

import { byId, fillTable } from "./dom.js";
import { fixed, whole } from "./format.js";

export const TOTAL = "Last frame to estimate";

export function showPipeline(health) {
  const rates = [
    ["Frames in", `${whole(health.frames_per_s)}/s`],
    ["Estimates out", `${whole(health.estimates_per_s)}/s`],
    ...Object.entries(health.backlog ?? {}).map(([service, records]) => [`Backlog of ${service}`, whole(records)]),
  ];
  fillTable(byId("rates"), rates.map((cells) => ({ cells })));
  const stages = Object.entries(health.stages ?? {}).map(([name, percentiles]) => ({
    cells: [name, ...percentiles.map((ms) => fixed(ms, ms < 10 ? 2 : ms < 100 ? 1 : 0))],
  }));
  fillTable(byId("stages"), stages);
}
