// What the diagram's colours mean. No ramp rests on telling red from green.

import { brief, fixed, known, percent } from "./format.js";

const STEPS = 41;
const LOW_HIGH = ["#d9701a", "#eeb27a", "#d9dee4", "#7db8e6", "#3585d6"];
const VIRIDIS = ["#5b4a9e", "#3b6ea0", "#25939a", "#35b779", "#90d743", "#fde725"];

function ramp(stops) {
  const channels = stops.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  return Array.from({ length: STEPS }, (_, step) => {
    const place = (step / (STEPS - 1)) * (stops.length - 1);
    const index = Math.min(Math.floor(place), stops.length - 2);
    const [from, to] = [channels[index], channels[index + 1]];
    const [red, green, blue] = from.map((value, at) => Math.round(value + (to[at] - value) * (place - index)));
    return { fill: `rgb(${red},${green},${blue})`, dark: 0.3 * red + 0.6 * green + 0.1 * blue < 105 };
  });
}

class Scale {
  constructor(options) {
    Object.assign(this, { transform: (value) => value }, options);
    this.colours = ramp(this.stops);
  }

  /** The index of a value's colour; values past the ends take the last. */
  step(value) {
    const [low, high] = [this.ticks[0], this.ticks.at(-1)].map(this.transform);
    const share = (this.transform(value) - low) / (high - low);
    return Math.round(Math.min(Math.max(share, 0), 1) * (STEPS - 1));
  }

  fit() {}
}

class AngleScale extends Scale {
  /** In round steps, and not for every small change: a colour should keep its meaning. */
  fit(values) {
    const sorted = values.filter(known).sort();
    if (!sorted.length) return;
    const margin = Math.floor(sorted.length / 200);
    const [least, most] = [sorted[margin], sorted[sorted.length - 1 - margin]];
    const [low, high] = [this.ticks[0], this.ticks.at(-1)];
    const unit = most - least > 40 ? 20 : most - least > 8 ? 10 : 2;
    const ends = [Math.floor(least / unit) * unit, Math.floor(most / unit) * unit];
    if (ends[1] < most || ends[1] === ends[0]) ends[1] += unit;
    if (least < low || most > high || ends[1] - ends[0] < 0.45 * (high - low)) {
      this.ticks = [ends[0], (ends[0] + ends[1]) / 2, ends[1]];
    }
  }
}

const errorScale = (options) =>
  new Scale({
    ...options,
    stops: VIRIDIS,
    ticks: [3e-4, 3e-3, 3e-2],
    transform: (value) => Math.log10(value + 1e-12),
    tick: String,
    text: (value) => (value < 1 ? fixed(value, 4) : brief(value)),
  });

export const SCALES = [
  new Scale({
    name: "Magnitude",
    key: "vm_pu",
    title: "|V|, pu",
    stops: LOW_HIGH,
    ticks: [0.9, 0.95, 1, 1.05, 1.1],
    tick: (value) => fixed(value, 2),
    text: (value) => fixed(value, 3),
  }),
  new AngleScale({
    name: "Angle",
    key: "va_deg",
    title: "Angle",
    stops: VIRIDIS,
    ticks: [0, 0, 1e-9],
    tick: (value) => fixed(value, 0, "°"),
    text: (value) => fixed(value, 1, "°"),
  }),
  new Scale({
    name: "Flows",
    key: "loading",
    term: "flows",
    ofBranches: true,
    title: "Loading",
    stops: ["#46607c", "#5f93bd", "#c9d3dc", "#eeb27a", "#f07c1e"],
    ticks: [0, 0.5, 1],
    tick: percent,
  }),
  errorScale({ name: "Uncertainty", key: "sigma_pu", title: "σ, pu", lacking: "This estimator gives none" }),
  errorScale({ name: "Error", key: "error_pu", title: "Error, pu", lacking: "Needs a simulated run" }),
];

/** Okabe and Ito's colours. The main estimator always has the first, and WLS the second. */
export function seriesColour(name, estimators) {
  if (name === "truth") return "#f2f5f8";
  if (name === estimators[0]) return "#56b4e9";
  if (name === "wls") return "#d99a2b";
  return ["#2fb38c", "#b48ee0", "#c9c25a"][(estimators.indexOf(name) - 1) % 3];
}
