// What the twin has learnt, and the operator's word on it: freezing, resetting, and open branches.

import { calibrationAddress, get, sendSlow } from "./api.js";
import { byId, fill, fillOptions, make, setText } from "./dom.js";
import { branchName, clockTime } from "./format.js";
import { branchesAt } from "./grid.js";

const REFRESH_MS = 500;
const NOTHING = "Nothing is being learnt in this run. That needs `watch`, with learning on.";

export class LearntPanel {
  /** `when()` names the run that is shown. */
  constructor(grid, when) {
    Object.assign(this, { grid, when, learnt: null });
    byId("freeze").onclick = () => this.#command(this.learnt.frozen ? "resume" : "freeze");
    byId("reset").onclick = () => confirm("Forget all that was learnt?") && this.#command("reset");
    byId("mark-open").onclick = () => this.#mark(Number(byId("marked-line").value), true);
    this.#follow();
  }

  select(bus) {
    const lines = branchesAt(this.grid, bus);
    fillOptions(byId("marked-line"), lines.map((row) => [row, branchName(this.grid, row)]));
    byId("mark-open").disabled = !lines.length;
  }

  #command(action) {
    return this.#send({ kind: "learning", action });
  }

  #mark(row, open) {
    const { branches, buses } = this.grid;
    const [bus, to_bus] = [branches.from[row], branches.to[row]].map((end) => buses.number[end]);
    return this.#send({ kind: "readings", rows: [{ bus, to_bus, circuit: branches.circuit[row], open }] });
  }

  async #send(record) {
    const refusal = await sendSlow({ ...record, run: this.learnt.run }, byId("learnt-token").value);
    setText(byId("learnt-refusal"), refusal ?? "");
  }

  #show() {
    const { grid, learnt } = this;
    const known = Boolean(learnt?.revision);
    const state = known ? `${learnt.frozen ? "Frozen. " : ""}${learnt.state}` : NOTHING;
    setText(byId("learnt-state"), state);
    byId("learnt-state").title = known ? `The model of ${clockTime(learnt.time_ms)}` : "";
    setText(byId("freeze"), learnt?.frozen ? "Resume" : "Freeze");
    byId("learnt-levers").hidden = !known || !learnt.controls;
    byId("learnt-token").hidden = !learnt?.token;
    byId("calibration").hidden = !learnt?.calibrated;
    byId("calibration").href = calibrationAddress(learnt?.run);
    const entries = known ? entriesOf(grid, learnt) : [];
    fill(byId("learnt-list"), entries, () => make("li"), (item, { text, holds, branch }) => {
      setText(item, text);
      item.dataset.holds = holds;
      item.onclick = branch === undefined ? null : () => this.#mark(branch, false);
    });
  }

  async #follow() {
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
      if (document.hidden || !byId("learnt").offsetParent) continue;
      this.learnt = await get("learnt", { run: this.when().run });
      this.#show();
    }
  }
}

function entriesOf(grid, learnt) {
  const doubt = (text) => ({ text, holds: true });
  const scada = learnt.scada_used ? [`SCADA values are in use at ${learnt.scada_used} places.`] : [];
  return [
    ...learnt.marked_open.map((branch) => ({
      ...doubt(`${branchName(grid, branch)} is marked open. Click to mark it closed.`),
      branch,
    })),
    ...learnt.suspects.map((text) => doubt(`${text}.`)),
    ...learnt.distrusted.map((label) => doubt(`The ${label} is distrusted for now.`)),
    ...learnt.scada_distrusted.map((label) => doubt(`SCADA's ${label} is distrusted.`)),
    ...scada.map((text) => ({ text, holds: false })),
  ];
}
