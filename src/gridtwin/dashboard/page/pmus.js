// The sortable table of PMU health. Only the rows in view exist, however large the fleet.

import { byId, fillTable, make, rem } from "./dom.js";
import { fixed, known, whole } from "./format.js";

const ROW_REM = 1.55;
const COLUMNS = [
  { key: "name", title: "PMU", text: (name) => name, rising: true },
  { key: "state", title: "State", text: (state) => state },
  { key: "complete", title: "Complete", text: (share) => fixed(share && 100 * share, 1, "%"), rising: true },
  { key: "delay_ms", title: "Delay", text: (delay) => fixed(delay, 1, " ms") },
  { key: "late", title: "Late", text: whole },
  { key: "duplicate", title: "Duplicate", text: whole },
  { key: "rejected", title: "Rejected", text: whole },
  { key: "distrusted", title: "Distrusted", text: whole },
];
const names = new Intl.Collator("en", { numeric: true });

export class PmuPanel {
  constructor(grid, onSelect) {
    Object.assign(this, { grid, onSelect, rows: [] });
    this.heads = COLUMNS.map((column) => {
      const onclick = () => this.#sortBy(column, column === this.column ? !this.rising : Boolean(column.rising));
      return make("th", {}, make("button", { onclick }, column.title));
    });
    byId("pmu-head").append(...this.heads);
    byId("pmu-scroll").onscroll = () => this.#draw();
    new ResizeObserver(() => this.#draw()).observe(byId("pmu-scroll"));
    this.#sortBy(COLUMNS[2], true);
  }

  /** `health` has a column for each count, and is missing for a run that is only in the store. */
  show(health, silent) {
    const { name, bus } = this.grid.pmus;
    const quiet = new Set(silent);
    this.rows = (health ? name : []).map((_, pmu) => ({
      name: name[pmu],
      bus: bus[pmu],
      state: quiet.has(pmu) ? "silent" : "ok",
      ...Object.fromEntries(Object.entries(health).map(([key, values]) => [key, values[pmu]])),
    }));
    this.#sortBy(this.column, this.rising);
  }

  #sortBy(column, rising) {
    Object.assign(this, { column, rising });
    COLUMNS.forEach((one, index) => {
      this.heads[index].ariaSort = one === column ? (rising ? "ascending" : "descending") : null;
    });
    const number = (value) => (known(value) ? value : -1);
    const order = (a, b) => (typeof a === "string" ? names.compare(a, b) : number(a) - number(b));
    this.rows.sort((a, b) => (rising ? 1 : -1) * order(a[column.key], b[column.key]));
    this.#draw();
  }

  #draw() {
    const [box, body, rowPx] = [byId("pmu-scroll"), byId("pmu-rows"), ROW_REM * rem()];
    const first = Math.max(Math.min(Math.floor(box.scrollTop / rowPx), this.rows.length) - 2, 0);
    const shown = this.rows.slice(first, first + Math.ceil(box.clientHeight / rowPx) + 4);
    body.parentElement.style.marginTop = `${first * rowPx}px`;
    body.parentElement.style.marginBottom = `${(this.rows.length - first - shown.length) * rowPx}px`;
    const cells = (row) =>
      COLUMNS.map(({ key, text }) => ({
        text: text(row[key]),
        className: row[key] === "silent" && key === "state" ? "silent" : [0, "ok"].includes(row[key]) ? "muted" : "",
      }));
    fillTable(body, shown.map((row) => ({ cells: cells(row), onclick: () => this.onSelect(row.bus) })));
  }
}
