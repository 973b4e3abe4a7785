// The chosen bus: its estimates beside what was measured, their charts, and its branches.

import { Chart } from "./chart.js";
import { byId, fillTable, setText } from "./dom.js";
import { branchName, estimatorName, fixed, known, percent } from "./format.js";
import { seriesColour } from "./scales.js";
import { TERMS } from "./terms.js";

const BAND_SIGMAS = 1.96;

export class BusPanel {
  constructor(grid, onSelect, onTime, onSuppose) {
    Object.assign(this, { grid, onSelect, onSuppose });
    this.magnitude = new Chart("chart-magnitude", onTime, 0.01);
    this.angle = new Chart("chart-angle", onTime, 0.5);
    this.frequency = new Chart("chart-frequency", onTime, 0.04);
    setText(byId("angle-title"), `Angle from bus ${grid.buses.number[grid.reference]}, degrees`);
  }

  showName(row) {
    const { number, name, base_kv: baseKv, generating, loaded } = this.grid.buses;
    const roles = [generating[row] && "generator", loaded[row] && "load"].filter(Boolean).join(", ");
    setText(byId("bus-title"), `Bus ${number[row]}`);
    const facts = [name[row], baseKv[row] > 0 && `${baseKv[row]} kV`, roles];
    setText(byId("bus-facts"), facts.filter(Boolean).join(" · "));
    const band = [this.grid.buses.min_vm_pu[row], this.grid.buses.max_vm_pu[row]].map((limit) => fixed(limit, 3));
    byId("bus-facts").title = `Its voltage should stay between ${band.join(" and ")} pu`;
  }

  show(view) {
    if (!view) {
      for (const id of ["bus-values", "flows", "bus-status"]) byId(id).replaceChildren();
      return;
    }
    const { bus, moment } = view;
    const doubt = bus.status === "observed" ? "" : "silent";
    setText(byId("bus-status"), bus.status, `tag fades ${doubt}`);
    byId("bus-status").title = TERMS[bus.status];
    this.#showValues(bus, moment.estimators);
    this.#showFlows(bus, moment.arrays.loading);
  }

  showCharts(series, spanMs, estimators) {
    const times = series.column("time_ms");
    const [main] = estimators;
    for (const [chart, key, sigmaKey] of [
      [this.magnitude, "vm_pu", "sigma_pu"],
      [this.angle, "va_deg", "sigma_deg"],
    ]) {
      // The main estimate lies over the others, and the truth over all.
      const lines = [...estimators.toReversed(), "truth"].map((name) => ({
        values: series.column(`${name}/${key}`),
        colour: seriesColour(name, estimators) + (name === main || name === "truth" ? "" : "99"),
        width: name === "truth" ? 1.5 : name === main ? 1.1 : 0.8,
        leads: name === main || name === "truth",
      }));
      const [values, sigmas] = [series.column(`${main}/${key}`), series.columns[sigmaKey]];
      const edge = (side) =>
        values.map((value, at) => (known(value) && known(sigmas[at]) ? value + side * sigmas[at] : null));
      chart.show(times, spanMs, lines, sigmas && [edge(BAND_SIGMAS), edge(-BAND_SIGMAS)]);
    }
    byId("band-key").hidden = !series.columns.sigma_pu;
    const frequency = { values: series.column("frequency_hz"), colour: "#b7c3d1", leads: true };
    this.frequency.show(times, spanMs, [frequency]);
  }

  #showValues(bus, estimators) {
    const columns = Object.entries(bus.states).map(([name, state]) => ({
      ...state,
      title: {
        text: name === "truth" ? "True" : estimatorName(name),
        colour: seriesColour(name, estimators),
        title: name === "truth" || name === "wls" ? TERMS[name] : name === estimators[0] ? TERMS.main : TERMS.estimator,
      },
      className: name === estimators[0] && bus.status === "inferred" ? "inferred" : "",
    }));
    if (known(bus.sigma_pu)) {
      const band = { vm_pu: BAND_SIGMAS * bus.sigma_pu, va_deg: BAND_SIGMAS * bus.sigma_deg };
      columns.splice(1, 0, { ...band, title: { text: "95%", title: TERMS.band }, className: "band muted" });
    }
    if (this.grid.hasPmu[bus.row]) {
      const className = bus.measured.remark === "distrusted" ? "distrusted" : "";
      columns.push({ ...bus.measured, title: { text: "PMU", className, title: TERMS.measured }, className });
    }
    const baseKv = this.grid.buses.base_kv[bus.row];
    const cell = (text, { className }) => ({ text: className.includes("band") ? `±${text}` : text, className });
    const row = (label, term, text) => ({
      cells: [{ text: label, title: TERMS[term] }, ...columns.map((column) => cell(text(column), column))],
    });
    fillTable(byId("bus-values"), [
      { cells: ["", ...columns.map((column) => column.title)] },
      row("pu", "vm_pu", (column) => fixed(column.vm_pu, 4)),
      ...(baseKv > 0 ? [row("kV", "kv", (column) => kilovolts(column.vm_pu, baseKv))] : []),
      row("deg", "va_deg", (column) => fixed(column.va_deg, 2)),
    ]);
  }

  #showFlows(bus, loading) {
    const { buses, branches } = this.grid;
    const rating = (row) => (known(branches.rating_mva[row]) ? `Of ${branches.rating_mva[row]} MVA` : "No rating");
    const supposing = (row) => ({
      text: "if",
      className: "suppose",
      title: `What if ${branchName(this.grid, row)} tripped now?`,
      onclick: (click) => (click.stopPropagation(), this.onSuppose(row)),
    });
    const cells = (name, { row, open, inferred, mw, mvar, remark }) => {
      const estimated = (text) => ({ text, className: inferred ? "inferred" : "" });
      const measured = (value) => ({
        text: power(value),
        className: remark === "distrusted" ? remark : "muted",
      });
      const notes = [open && "open", remark === "distrusted" && remark, inferred && known(mw[0]) && "inferred", remark];
      const note = notes.find(Boolean) ?? "";
      return [
        name,
        ...[mw, mvar].flatMap((pair) => [estimated(power(pair[0])), measured(pair[1])]),
        { text: percent(loading[row]), className: loading[row] > 1 ? "beyond" : "", title: rating(row) },
        { text: note, className: note === "critical" ? "muted" : note, title: TERMS[note] },
        row === undefined || open ? "" : supposing(row),
      ];
    };
    const rows = bus.branches.map((flow) => {
      const { row, to } = flow;
      const name = `${buses.number[to]}${branches.circuit[row] > 1 ? ` #${branches.circuit[row]}` : ""}`;
      return { cells: cells(name, flow), onclick: () => this.onSelect(to) };
    });
    if (bus.injection) rows.unshift({ cells: cells({ text: "injected", title: TERMS.injected }, bus.injection) });
    fillTable(byId("flows"), rows);
  }
}

const power = (value) => fixed(value, Math.abs(value) < 99.95 ? 1 : 0);

function kilovolts(magnitudePu, baseKv) {
  return fixed(known(magnitudePu) && baseKv > 0 ? magnitudePu * baseKv : null, baseKv < 100 ? 2 : 1);
}
