// How far to believe the estimate: the chi-square test, the distance from WLS, and the real errors.

import { Chart } from "./chart.js";
import { byId, fillCells, setText } from "./dom.js";
import { brief, estimatorName, known } from "./format.js";
import { seriesColour } from "./scales.js";
import { TERMS } from "./terms.js";

const [PLAIN, FAINT, FAILED] = ["#b7c3d1", "#7b8a9c", "#d99a2b"];
const SMOOTHED_POINTS = 10;

/** In percent, over each point and those just before it: one snapshot's error jumps about. */
function runningRms(values) {
  return values.map((value, at) => {
    if (!known(value)) return null;
    const some = values.slice(Math.max(at + 1 - SMOOTHED_POINTS, 0), at + 1).filter(known);
    return (100 * Math.hypot(...some)) / Math.sqrt(some.length);
  });
}

export class TrustPanel {
  constructor(onTime) {
    this.chiSquare = new Chart("chart-chi", onTime);
    this.error = new Chart("chart-error", onTime);
  }

  show(series, spanMs, moment) {
    const times = series.column("time_ms");
    const { check = {}, estimators = [], error_pu: errors = {}, disputed = [] } = moment ?? {};
    const [chiSquares, thresholds] = [series.column("chi_square"), series.column("threshold")];
    const judged = (failed) => chiSquares.map((value, at) => (value > thresholds[at] === failed ? value : null));
    this.chiSquare.show(times, spanMs, [
      { values: judged(false), colour: FAINT, dots: true },
      { values: judged(true), colour: FAILED, dots: true },
      { values: thresholds, colour: PLAIN },
    ]);
    fillCells(byId("chi-keys"), "span", [
      { text: `threshold ${brief(check.threshold)}`, colour: PLAIN, title: TERMS.threshold },
      { text: `now ${brief(check.chi_square)}`, title: TERMS.chi_square },
    ]);

    const line = (key, now, colour) => {
      const values = runningRms(series.column(key));
      return { values, colour, width: 1.2, figure: brief(values.at(-1) ?? 100 * (now ?? NaN)) };
    };
    const real = estimators.filter((name) => name in errors).map((name) => {
      const one = line(`${name}/error_pu`, errors[name], seriesColour(name, estimators));
      return { ...one, text: `${estimatorName(name)} ${one.figure}`, title: TERMS.error_pu };
    });
    const apart = estimators.length > 1 ? [line("distance_pu", check.distance_pu, FAINT)] : [];
    this.error.show(times, spanMs, [...apart, ...real.toReversed()]);
    setText(byId("error-title"), real.length ? "Real error, %" : "Distance, %");
    const far = disputed.length ? `, far at ${disputed.length} ${disputed.length > 1 ? "buses" : "bus"}` : "";
    const distance = (one) => ({
      ...one,
      text: `${estimatorName(estimators[0])} to WLS ${one.figure}${far}`,
      title: TERMS.distance,
      className: far ? "silent" : "",
    });
    fillCells(byId("distance-key"), "span", apart.map(distance));
    fillCells(byId("error-keys"), "span", real);
  }
}
