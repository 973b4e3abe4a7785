// The sortable table of PMU health. Only the rows in view exist, however large the fleet.

import { byId, fillTable, make, rem } from "./dom.js";
import { fixed, known, whole } from "./format.js";
import { TERMS } from "./terms.js";

const ROW_REM = 1.55;
const COLUMNS = [
  { key: "name", title: "PMU", term: "pmu_name", text: (name) => name, rising: true },
  { key: "state", title: "State", term: "pmu_state", text: (state) => state },
  { key: "complete", title: "Complete", text: (share) => fixed(share && 100 * share, 1, "%"), rising: true },
  { key: "delay_ms", title: "Delay", text: (delay) => fixed(delay, 1, " ms") },
  { key: "late", title: "Late", text: whole },
  { key: "duplicate", title: "Duplicate", text: whole },
  { key: "rejected", title: "Rejected", text: whole },
  { key: "distrusted", title: "Distrusted", text: whole },
];
const STATES = { ok: "muted", wrong: "distrusted", silent: "silent" };
const names = new Intl.Collator("en", { numeric: true });

export class PmuPanel {
  constructor(grid, onSelect) {
    Object.assign(this, { grid, onSelect, rows: [] });
    this.heads = COLUMNS.map((column) => {
      const onclick = () => this.#sortBy(column, column === this.column ? !this.rising : Boolean(column.rising));
      return make("th", { title: TERMS[column.term ?? column.key] }, make("button", { onclick }, column.title));
    });
    byId("pmu-head").append(...this.heads);
    byId("pmu-scroll").onscroll = () => this.#draw();
    new ResizeObserver(() => this.#draw()).observe(byId("pmu-scroll"));
    this.#sortBy(COLUMNS[1], false);
  }

  /** `health` has a column for each count, and is missing where nothing was counted. */
  show(health, states) {
    const { name, bus } = this.grid.pmus;
    this.rows = (health ? name : []).map((_, pmu) => ({
      name: name[pmu],
      bus: bus[pmu],
      state: states[pmu],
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
    const value = (row) => (column.key === "state" ? Object.keys(STATES).indexOf(row.state) : row[column.key]);
    const worse = (a, b) => order(a.complete, b.complete) || order(b.distrusted, a.distrusted);
    this.rows.sort((a, b) => (rising ? 1 : -1) * order(value(a), value(b)) || worse(a, b));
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
        className: key === "state" ? STATES[row.state] : row[key] === 0 ? "muted" : "",
        title: key === "state" ? TERMS[row.state] : "",
      }));
    fillTable(body, shown.map((row) => ({ cells: cells(row), onclick: () => this.onSelect(row.bus) })));
  }
}
