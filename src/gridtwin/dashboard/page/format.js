// Numbers and times as text. A value that is not known shows as a dash, never as zero.

const DASH = "–";
const grouped = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export const known = Number.isFinite;

export function fixed(value, digits, unit = "") {
  if (!known(value)) return DASH;
  const text = Math.abs(value) < 1e6 ? value.toFixed(digits) : value.toExponential(1);
  return (Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−")) + unit;
}

export const whole = (value) => (known(value) ? grouped.format(value) : DASH);

export const percent = (share) => fixed(share && 100 * share, 0, "%");

/** Two significant digits, or all that stand before the point. */
export function brief(value, unit = "") {
  if (!known(value)) return DASH;
  if (value !== 0 && (Math.abs(value) < 1e-5 || Math.abs(value) >= 1e6)) {
    return value.toExponential(0) + unit;
  }
  return (Math.abs(value) >= 10 ? whole(value) : value.toPrecision(2)) + unit;
}

export const isoTime = (ms) => new Date(Math.round(ms)).toISOString();

export const clockTime = (ms) => isoTime(ms).slice(11, 19);

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const estimatorName = (name) => (name === "wls" ? "WLS" : name.split(":").pop());

export function branchName(grid, row) {
  const { from, to, circuit } = grid.branches;
  const [first, second] = [from[row], to[row]].map((bus) => grid.buses.number[bus]);
  return `${first}–${second}${circuit[row] > 1 ? ` #${circuit[row]}` : ""}`;
}
