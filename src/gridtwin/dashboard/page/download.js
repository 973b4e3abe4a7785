// Saving what the page shows, as CSV.

import { get, STATUS } from "./api.js";
import { make } from "./dom.js";
import { isoTime, known } from "./format.js";

const STORE_MS = 120000;
const RELATIVE = "va_from_reference_deg";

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
    const { arrays: shown, time_ms: timeMs, reference_deg: referenceDeg } = view.moment;
    // As in every table of gridtwin's, va_deg is the angle that a PMU would read.
    const absolute = (angle) => angle + referenceDeg - 360 * Math.round((angle + referenceDeg) / 360);
    const arrays = { ...shown, va_deg: shown.va_deg.map(absolute) };
    const keys = ["vm_pu", "va_deg", "sigma_pu", "error_pu"];
    const rows = grid.buses.number.map((number, bus) => [
      isoTime(timeMs),
      number,
      grid.buses.name[bus],
      ...keys.map((key) => arrays[key]?.[bus]),
      STATUS[arrays.status[bus]],
      shown.va_deg[bus],
    ]);
    return [["time", "bus", "name", ...keys, "status", RELATIVE], ...rows];
  },
  flows({ grid, view }) {
    const { arrays, time_ms: timeMs } = view.moment;
    const { from, to, circuit, in_service: inService } = grid.branches;
    const open = new Set(view.lasting.open);
    const rows = from.map((_, row) => [
      isoTime(timeMs),
      ...[from[row], to[row]].map((bus) => grid.buses.number[bus]),
      circuit[row],
      arrays.flow_mw[row],
      arrays.flow_mvar[row],
      100 * arrays.loading[row],
      open.has(row) || !inService[row] ? "open" : "closed",
    ]);
    return [["time", "bus", "to_bus", "circuit", "p_from_mw", "q_from_mvar", "loading_percent", "status"], ...rows];
  },
  charts({ grid, view, series }) {
    const { time_ms: times, ...columns } = series.columns;
    const number = grid.buses.number[view.bus.row];
    const rows = times.map((timeMs, at) => [isoTime(timeMs), number, ...Object.values(columns).map((one) => one[at])]);
    const names = Object.keys(columns).map((name) => name.replace(/va_deg$/, RELATIVE));
    return [["time", "bus", ...names], ...rows.filter((row) => row.slice(2).some(known))];
  },
  async events({ view }) {
    const answer = await get("events", { run: view.run }, STORE_MS);
    if (!answer) return alert("The dashboard's server does not answer.");
    if (answer.problem) alert(`${answer.problem} The file has only the latest events.`);
    const keys = ["start", "end", "kind", "text", "severity", "bus", "to_bus", "circuit", "pmu"];
    const rows = answer.events.map((one) => [...keys.map((key) => one[key]), one.buses?.join(" ")]);
    return [[...keys, "buses"], ...rows];
  },
  pmus({ grid, pmus }) {
    const keys = ["state", "complete", "delay_ms", "late", "duplicate", "rejected", "distrusted"];
    const rows = pmus.map((row) => [row.name, grid.buses.number[row.bus], ...keys.map((key) => row[key])]);
    return [["pmu", "bus", ...keys], ...rows];
  },
};

export async function download(table, shown) {
  const rows = await TABLES[table](shown);
  if (!rows) return;
  const text = rows.map((row) => `${row.map(cell).join(",")}\n`).join("");
  // Without the byte-order mark, spreadsheets misread the arrows and dashes in names.
  const mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : "";
  const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  const stamp = isoTime(shown.view.moment.time_ms).slice(0, 19).replace(/[-:]/g, "");
  make("a", { href, download: `gridtwin-${table}-${stamp}Z.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
