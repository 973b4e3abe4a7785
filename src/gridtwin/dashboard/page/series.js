// The points behind the charts, as columns of bounded length. Null is a gap.

const MOST_POINTS = 1500;

export class Series {
  constructor(spanMs, rateHz) {
    this.spanMs = spanMs;
    this.gapMs = Math.max(1500, 2500 / rateHz, spanMs / 200);
    this.columns = { time_ms: [] };
  }

  get lastMs() {
    return this.columns.time_ms.at(-1);
  }

  column(name) {
    return this.columns[name] ?? this.columns.time_ms.map(() => null);
  }

  /** Adds the points that are newer, and drops those that have left the span. */
  append(more) {
    const count = this.columns.time_ms.length;
    for (const name in more) this.columns[name] ??= Array(count).fill(null);
    const all = Object.entries(this.columns);
    more.time_ms.forEach((timeMs, index) => {
      const sinceMs = timeMs - this.lastMs;
      if (sinceMs < this.spanMs / MOST_POINTS) return;
      if (sinceMs > this.gapMs) {
        for (const [name, values] of all) values.push(name === "time_ms" ? timeMs - 1 : null);
      }
      for (const [name, values] of all) values.push(more[name]?.[index] ?? null);
    });
    const old = this.columns.time_ms.findIndex((timeMs) => timeMs >= this.lastMs - this.spanMs);
    for (const [, values] of all) values.splice(0, old);
  }
}
