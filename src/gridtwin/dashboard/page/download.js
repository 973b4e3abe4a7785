// Saving what the page shows, as CSV.

import { STATUS } from "./api.js";
import { make } from "./dom.js";
import { isoTime, known } from "./format.js";

function cell(value) {
  if (typeof value !== "string") {
    return known(value) ? String(Number.isInteger(value) ? value : Number(value.toPrecision(7))) : "";
  }
  // The apostrophe keeps a spreadsheet from taking a user's name for a formula.
  const text = /^[-=+@'\t\r]/.test(value) ? `'${value}` : value;
  return /[,"\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

const TABLES = {
  buses({ grid, view }) {
    const { arrays, time_ms: timeMs } = view.moment;
    const keys = ["vm_pu", "va_deg", "sigma_pu", "error_pu"];
    const rows = grid.buses.number.map((number, bus) => [
      isoTime(timeMs),
      number,
      grid.buses.name[bus],
      ...keys.map((key) => arrays[key]?.[bus]),
      STATUS[arrays.status[bus]],
    ]);
    return [["time", "bus", "name", ...keys, "status"], ...rows];
  },
  charts({ grid, view, series }) {
    const { time_ms: times, ...columns } = series.columns;
    const number = grid.buses.number[view.bus.row];
    const rows = times.map((timeMs, at) => [isoTime(timeMs), number, ...Object.values(columns).map((one) => one[at])]);
    return [["time", "bus", ...Object.keys(columns)], ...rows.filter((row) => row.slice(2).some(known))];
  },
  events({ view }) {
    const rows = view.events.map((one) => [isoTime(one.time_ms), one.end_ms && isoTime(one.end_ms), one.kind, one.text]);
    return [["start", "end", "kind", "text"], ...rows];
  },
  pmus({ grid, pmus }) {
    const keys = ["state", "complete", "delay_ms", "late", "duplicate", "rejected", "distrusted"];
    const rows = pmus.map((row) => [row.name, grid.buses.number[row.bus], ...keys.map((key) => row[key])]);
    return [["pmu", "bus", ...keys], ...rows];
  },
};

export function download(table, shown) {
  const text = TABLES[table](shown).map((row) => `${row.map(cell).join(",")}\n`).join("");
  // Without the byte-order mark, spreadsheets misread the arrows and dashes in names.
  const mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : "";
  const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  const stamp = isoTime(shown.view.moment.time_ms).slice(0, 19).replace(/[-:]/g, "");
  make("a", { href, download: `gridtwin-${table}-${stamp}Z.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
