// Breaking the simulated grid, at the chosen bus.

import { control, scenarioAddress } from "./api.js";
import { byId, fill, fillOptions, make, setText } from "./dom.js";
import { branchName } from "./format.js";
import { branchesAt } from "./grid.js";

const OUTLIER_S = 5;
const CLOCK_OFFSET_MS = 0.5;
const REFUSAL_MS = 12000;
const PMU_BUTTONS = ["silence", "outlier", "clock-offset", "restore"];

export class ControlPanel {
  constructor(grid) {
    this.grid = grid;
    const here = () => ({ bus: grid.buses.number[this.bus] });
    const line = () => {
      const row = Number(byId("line").value);
      const { from, to, circuit } = grid.branches;
      return { bus: grid.buses.number[from[row]], to_bus: grid.buses.number[to[row]], circuit: circuit[row] };
    };
    const events = {
      silence: () => ({ kind: "silence", ...here() }),
      outlier: () => ({ kind: "outlier", ...here(), for_s: OUTLIER_S }),
      "clock-offset": () => ({ kind: "clock_offset", ...here(), offset_ms: CLOCK_OFFSET_MS }),
      restore: () => ({ kind: "restore", ...here() }),
      trip: () => ({ kind: "trip_line", ...line(), reported: byId("reported").checked }),
      reclose: () => ({ kind: "reclose_line", ...line() }),
      "load-here": () => ({ kind: "load_step", ...here(), factor: byId("factor").valueAsNumber }),
      "load-all": () => ({ kind: "load_step", factor: byId("factor").valueAsNumber }),
      "set-noise": () => ({ kind: "noise", scale: byId("noise").valueAsNumber }),
      "short-bus": () => ({ kind: "short_circuit", ...here() }),
      "short-line": () => ({ kind: "short_circuit", ...line(), trip: true }),
      oscillate: () => ({ kind: "forced_oscillation", ...here() }),
      split: () => ({ kind: "split", ...here() }),
    };
    for (const [id, event] of Object.entries(events)) byId(id).onclick = () => this.#send(event());
  }

  select(bus) {
    const { grid } = this;
    const lines = branchesAt(grid, bus);
    this.bus = bus;
    fillOptions(byId("line"), lines.map((row) => [row, branchName(grid, row)]));
    for (const id of PMU_BUTTONS) byId(id).disabled = !grid.hasPmu[bus];
    for (const id of ["trip", "reclose", "short-line", "split"]) byId(id).disabled = !lines.length;
    byId("load-here").disabled = !grid.buses.loaded[bus];
    byId("oscillate").disabled = !grid.buses.generating[bus];
  }

  /** `controls` is null unless a simulator has reported on the run. */
  show(run, controls, live) {
    this.run = run;
    byId("controls").hidden = !controls;
    if (!controls) return;
    const { grid, bus } = this;
    const usable = controls.enabled && live;
    const where = `at bus ${grid.buses.number[bus]}${grid.hasPmu[bus] ? "" : ", which has no PMU"}`;
    setText(byId("controls-note"), usable ? where : live ? "switched off or out of reach" : "only while live");
    byId("levers").disabled = !usable;
    for (const element of document.querySelectorAll(".swing")) element.hidden = !controls.swings;
    byId("save").href = scenarioAddress(run);
    for (const element of document.querySelectorAll(".token")) element.hidden = !controls.needs_token;
    byId("in-force").hidden = !live;
    fill(byId("in-force"), controls.in_force, () => make("li", {}, make("button")), (item, { text, undo }) => {
      setText(item.firstChild, text[0].toUpperCase() + text.slice(1));
      Object.assign(item.firstChild, { disabled: !usable || !undo, title: "Undo", onclick: () => this.#send(undo) });
    });
  }

  async #send(event) {
    clearTimeout(this.timer);
    setText(byId("refusal"), "");
    const refusal = Object.values(event).some(Number.isNaN)
      ? "Type a number first."
      : await control(this.run, event, byId("token").value);
    setText(byId("refusal"), refusal ? `Refused: ${refusal}` : "");
    this.timer = setTimeout(() => setText(byId("refusal"), ""), REFUSAL_MS);
  }
}
