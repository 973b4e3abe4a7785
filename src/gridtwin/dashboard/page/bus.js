// The chosen bus: its estimates beside what was measured, their charts, and its branches.

import { Chart } from "./chart.js";
import { byId, fillTable, setText } from "./dom.js";
import { estimatorName, fixed, known } from "./format.js";
import { seriesColour } from "./scales.js";

const BAND_SIGMAS = 1.96;

export class BusPanel {
  constructor(grid, onSelect, onTime) {
    Object.assign(this, { grid, onSelect });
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
  }

  show(view) {
    if (!view) {
      for (const id of ["bus-values", "flows", "bus-status"]) byId(id).replaceChildren();
      return;
    }
    const { bus, moment } = view;
    const doubt = bus.status === "observed" ? "" : "silent";
    setText(byId("bus-status"), bus.status, `tag fades ${doubt}`);
    this.#showValues(bus, moment.estimators);
    this.#showFlows(bus, moment.arrays.vm_pu);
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
      title: { text: name === "truth" ? "True" : estimatorName(name), colour: seriesColour(name, estimators) },
      className: name === estimators[0] && bus.status === "inferred" ? "inferred" : "",
    }));
    if (this.grid.hasPmu[bus.row]) {
      const className = bus.measured.remark === "distrusted" ? "distrusted" : "";
      columns.push({ ...bus.measured, title: { text: "PMU", className }, className });
    }
    const baseKv = this.grid.buses.base_kv[bus.row];
    const row = (label, text) => ({
      cells: [label, ...columns.map((column) => ({ text: text(column), className: column.className }))],
    });
    fillTable(byId("bus-values"), [
      { cells: ["", ...columns.map((column) => column.title)] },
      row("pu", (column) => fixed(column.vm_pu, 4)),
      ...(baseKv > 0 ? [row("kV", (column) => kilovolts(column.vm_pu, baseKv))] : []),
      row("deg", (column) => fixed(column.va_deg, 2)),
    ]);
  }

  #showFlows(bus, magnitudes) {
    const { buses, branches } = this.grid;
    const cells = (name, kv, { open, inferred, mw, mvar, remark }) => {
      const estimated = (text) => ({ text, className: inferred ? "inferred" : "" });
      const measured = (value) => ({
        text: power(value),
        className: remark === "distrusted" ? remark : "muted",
      });
      const notes = [open && "open", remark === "distrusted" && remark, inferred && known(mw[0]) && "inferred", remark];
      const note = notes.find(Boolean) ?? "";
      return [
        name,
        estimated(kv),
        ...[mw, mvar].flatMap((pair) => [estimated(power(pair[0])), measured(pair[1])]),
        { text: note, className: note === "critical" ? "muted" : note },
      ];
    };
    const rows = bus.branches.map((flow) => {
      const { row, to } = flow;
      const name = `${buses.number[to]}${branches.circuit[row] > 1 ? ` #${branches.circuit[row]}` : ""}`;
      return { cells: cells(name, kilovolts(magnitudes[to], buses.base_kv[to]), flow), onclick: () => this.onSelect(to) };
    });
    if (bus.injection) rows.unshift({ cells: cells("injected", "", bus.injection) });
    fillTable(byId("flows"), rows);
  }
}

const power = (value) => fixed(value, Math.abs(value) < 99.95 ? 1 : 0);

function kilovolts(magnitudePu, baseKv) {
  return fixed(known(magnitudePu) && baseKv > 0 ? magnitudePu * baseKv : null, baseKv < 100 ? 2 : 1);
}
