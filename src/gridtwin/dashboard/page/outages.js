// What if a line tripped now? The answer for one, and the list of those that would do most harm.

import { get, unpack } from "./api.js";
import { byId, fill, fillOptions, make, setText } from "./dom.js";
import { branchName, clockTime } from "./format.js";
import { branchesAt } from "./grid.js";

const [REFRESH_MS, SOLVE_MS] = [1000, 120000];

export class OutagePanel {
  /** `when()` names the run and the time shown, and `draw(whatIf)` puts one, or null, on the diagram. */
  constructor(grid, when, draw, visit) {
    Object.assign(this, { grid, when, draw, visit, asked: 0, worst: null, supposed: null });
    byId("suppose").onclick = () => this.suppose(Number(byId("supposed-line").value));
    byId("stop-supposing").onclick = () => this.stop();
    addEventListener("keydown", ({ key }) => key === "Escape" && this.stop());
    this.#list();
    this.#followWorst();
  }

  select(bus) {
    const lines = branchesAt(this.grid, bus);
    fillOptions(byId("supposed-line"), lines.map((row) => [row, branchName(this.grid, row)]));
    byId("suppose").disabled = !lines.length;
  }

  async suppose(branch) {
    const asked = ++this.asked;
    this.#say(`Solving the grid without ${branchName(this.grid, branch)}…`);
    const answer = await get("what-if", { ...this.when(), branch }, SOLVE_MS);
    if (asked !== this.asked) return;
    const solved = answer && !answer.refusal;
    this.supposed = solved ? { ...answer, arrays: unpack(answer.arrays) } : null;
    const refusal = answer?.refusal ?? "The dashboard's server does not answer.";
    this.#say(solved ? `${answer.text} From the estimate of ${clockTime(answer.time_ms)}.` : refusal);
    this.#show();
  }

  stop() {
    this.asked += 1;
    this.supposed = null;
    this.#say(null);
    this.#show();
  }

  #say(words) {
    byId("supposing").hidden = words === null;
    setText(byId("supposed"), words ?? "");
  }

  #show() {
    byId("map").classList.toggle("supposing", Boolean(this.supposed));
    this.draw(this.supposed);
    this.#list();
  }

  /** The violations of the what-if that is drawn, if it has any, and then the worst outages. */
  #list() {
    const { grid, supposed, worst } = this;
    const violations = (supposed?.violations ?? []).map(({ text, new: harmful, bus }) => ({
      text: `${text[0].toUpperCase()}${text.slice(1)}${harmful ? "" : ", and is beyond its limit already"}.`,
      kind: "violation",
      harmful,
      onclick: () => this.visit(bus),
    }));
    const outages = (worst?.outages ?? []).map(({ text, harmful, branch }) => ({
      text,
      kind: "outage",
      harmful,
      onclick: () => (this.visit(grid.branches.from[branch]), this.suppose(branch)),
    }));
    const dated = worst?.outages ? `The worst single outages at ${clockTime(worst.time_ms)}:` : "Solving…";
    const heading = { text: worst?.refusal ?? dated, kind: "heading", harmful: false, onclick: null };
    fill(byId("outage-list"), [...violations, heading, ...outages], () => make("li"), (item, entry) => {
      setText(item, entry.text);
      Object.assign(item.dataset, { kind: entry.kind, holds: entry.harmful });
      item.onclick = entry.onclick;
    });
  }

  /** The server solves these only while somebody looks. */
  async #followWorst() {
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
      if (document.hidden || !byId("outages").offsetParent) continue;
      this.worst = await get("outages", this.when(), SOLVE_MS);
      this.#list();
    }
  }
}
