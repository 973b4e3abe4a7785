// A chart over time, which fills its box. A click on it goes to that time.

import { byId, cssValue, rem } from "./dom.js";
import { clockTime, fixed, known } from "./format.js";

const TIME_STEPS_S = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800];

/** The span that holds every one of `values`, and all but the wildest of `others`. */
function calmRange(values, others, leastSpan) {
  let [low, high] = [Infinity, -Infinity];
  const include = (columns, share) => {
    for (const column of columns) {
      const sorted = Float64Array.from(column.filter(known)).sort();
      const margin = Math.floor(sorted.length * share);
      if (!sorted.length) continue;
      [low, high] = [Math.min(low, sorted[margin]), Math.max(high, sorted[sorted.length - 1 - margin])];
    }
  };
  include(values, 0.02);
  if (low > high) include(others, 0.05);
  if (low > high) return [0, 1];
  const span = Math.max(1.3 * (high - low), leastSpan);
  // Round ends stay put while the data wanders between them.
  const step = 2 ** Math.floor(Math.log2(span / 4));
  const middle = (low + high) / 2;
  return [Math.floor((middle - span / 2) / step) * step, Math.ceil((middle + span / 2) / step) * step];
}

function decadeRange(columns) {
  const sorted = Float64Array.from(columns.flat().filter((value) => value > 0)).sort();
  if (!sorted.length) return [0.1, 1];
  const low = Math.floor(Math.log10(sorted[Math.floor(sorted.length / 100)]));
  const high = Math.max(Math.ceil(Math.log10(sorted.at(-1) * 1.2)), low + 1);
  return [10 ** Math.max(low, high - 8), 10 ** high];
}

function decadeLabel(value) {
  const power = Math.round(Math.log10(value));
  if (power < -4 || power > 8) return `1e${power}`;
  return power < 0 ? value.toFixed(-power) : 10 ** (power % 3) + ["", "k", "M"][Math.floor(power / 3)];
}

export class Chart {
  /** With `leastSpan` its axis is linear, and never narrower than that. Without, logarithmic. */
  constructor(id, onTime, leastSpan = null) {
    Object.assign(this, { box: byId(id), onTime, leastSpan });
    new ResizeObserver(() => {
      this.shape = null;
      if (this.shown) this.show(...this.shown);
    }).observe(this.box);
  }

  /** A line is {values, colour, width, dots, leads}; those that lead set the range. */
  show(timesMs, spanMs, lines, band = null) {
    this.shown = [timesMs, spanMs, lines, band];
    if (!this.box.clientWidth) return;
    const shape = JSON.stringify([lines.map((line) => line.colour), Boolean(band)]);
    if (shape !== this.shape) this.#build(lines, band);
    this.shape = shape;
    let columns = lines.map((line) => line.values);
    if (this.leastSpan) {
      const leading = lines.filter((line) => line.leads).map((line) => line.values);
      this.range = calmRange([...leading, ...(band ?? [])], columns, this.leastSpan);
    } else {
      this.range = decadeRange(columns);
      columns = columns.map((values) => values.map((value) => (value > 0 ? value : null)));
    }
    this.plot.batch(() => {
      this.plot.setData([timesMs.map((ms) => ms / 1e3), ...(band ?? []), ...columns], false);
      this.plot.setScale("x", { min: spanMs[0] / 1e3, max: spanMs[1] / 1e3 });
      this.plot.setScale("y", { min: this.range[0], max: this.range[1] });
    });
  }

  #build(lines, band) {
    const unit = rem();
    const axis = {
      stroke: cssValue("--muted"),
      font: `${Math.round(0.8 * unit)}px ${cssValue("font-family")}`,
      grid: { stroke: "#222c38", width: 1 },
      ticks: { show: false },
      gap: unit / 4,
    };
    const points = { show: false };
    const edges = band ? band.map(() => ({ width: 0, stroke: "transparent", points })) : [];
    const drawn = lines.map(({ colour, width = 1, dots }) => ({
      stroke: colour,
      width: (width * unit) / 13,
      points: dots ? { show: true, size: unit / 5, width: 0, fill: colour } : points,
      ...(dots && { paths: () => null }),
    }));
    const linear = {
      space: (_, __, ___, ____, height) => Math.max(1.4 * unit, height / 6),
      values: (_, ticks, __, ___, step) => {
        const digits = (String(step).split(".")[1] ?? "").length;
        return ticks.map((tick) => fixed(tick, digits));
      },
    };
    const logarithmic = {
      splits: (plot, _, low, high) => {
        const decades = Math.round(Math.log10(high / low));
        const every = Math.ceil((decades * 1.2 * unit * devicePixelRatio) / Math.max(plot.bbox.height, unit));
        return Array.from({ length: Math.floor(decades / every) + 1 }, (_, at) => low * 10 ** (at * every));
      },
      filter: (_, ticks) => ticks,
      values: (_, ticks) => ticks.map(decadeLabel),
    };
    const fits = (plot, time) => plot.valToPos(time, "x") < plot.bbox.width / devicePixelRatio - 1.6 * unit;
    const times = {
      space: 5 * unit,
      incrs: TIME_STEPS_S,
      values: (plot, ticks) => ticks.map((time) => (time > 0 && fits(plot, time) ? clockTime(1e3 * time) : "")),
    };
    this.plot?.destroy();
    this.plot = new uPlot(
      {
        width: this.box.clientWidth,
        height: this.box.clientHeight,
        padding: [unit / 2, 0.3 * unit, 0, 0],
        pxAlign: false,
        legend: { show: false },
        cursor: { y: false, points, drag: { x: false, y: false } },
        scales: {
          x: { time: false, auto: false },
          y: { auto: false, distr: this.leastSpan ? 1 : 3, range: (_, low, high) => [low ?? 1, high ?? 10] },
        },
        axes: [
          { ...axis, ...times, size: 1.4 * unit },
          { ...axis, ...(this.leastSpan ? linear : logarithmic), size: (this.leastSpan ? 3.6 : 2.9) * unit },
        ],
        series: [{}, ...edges, ...drawn],
        bands: band ? [{ series: [1, 2], fill: "#56b4e938" }] : [],
      },
      [[], ...edges.map(() => []), ...drawn.map(() => [])],
      this.box,
    );
    this.plot.over.onclick = (event) => this.onTime(1e3 * this.plot.posToVal(event.offsetX, "x"));
  }
}
