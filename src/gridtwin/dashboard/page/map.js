// The diagram with its toolbar and its legend.

import { Diagram } from "./diagram.js";
import { byId, fillCells, fillOptions, make, setText } from "./dom.js";
import { branchName } from "./format.js";
import { findBuses } from "./grid.js";
import { SCALES } from "./scales.js";
import { LEGEND } from "./symbols.js";
import { TERMS } from "./terms.js";

const SUGGESTIONS = 12;

export class MapPanel {
  constructor(grid, selected, onSelect) {
    this.grid = grid;
    this.scale = SCALES[0];
    this.whatIf = null;
    this.diagram = new Diagram(grid, { scale: this.scale, selected }, onSelect);
    this.buttons = SCALES.map((scale) => make("button", { onclick: () => this.#colourBy(scale) }, scale.name));
    byId("colour-by").append(...this.buttons);
    byId("symbols").append(...Object.entries(LEGEND).map(legendEntry));
    byId("hide-inferred").onchange = ({ target }) => this.diagram.update({ hideInferred: target.checked });
    byId("zoom-in").onclick = () => this.diagram.zoomBy(1.6);
    byId("zoom-out").onclick = () => this.diagram.zoomBy(1 / 1.6);
    byId("zoom-fit").onclick = () => this.diagram.fit();
    this.#listenToSearch(onSelect);
    this.#colourBy(this.scale);
  }

  /** `view` is null while there is nothing to show. */
  show(view, live) {
    Object.assign(this, { actual: view, live });
    this.view = this.whatIf ?? view;
    this.diagram.update({ view: this.view, live });
    SCALES.forEach((scale, index) => {
      const lacking = Boolean(this.view) && !this.view.moment.arrays[scale.key];
      const why = this.whatIf ? "A what-if has none" : scale.lacking;
      Object.assign(this.buttons[index], { disabled: lacking, title: lacking ? why : TERMS[scale.term ?? scale.key] });
    });
    this.#colourBy(this.scale);
    byId("marks").ariaLabel = this.#inWords();
  }

  /** Draws a what-if in place of the grid as it is, until it is given null. */
  suppose(whatIf) {
    const lasting = { ...whatIf, silent: [], distrusted: [] };
    this.whatIf = whatIf && { moment: { arrays: whatIf.arrays, missing: [], distrusted: [] }, lasting };
    if (whatIf && !whatIf.arrays[this.scale.key]) this.scale = SCALES[0];
    this.show(this.actual, this.live);
  }

  #colourBy(scale) {
    const values = this.view?.moment.arrays[scale.key];
    if (values) scale.fit(values);
    this.scale = scale;
    this.diagram.update({ scale });
    SCALES.forEach((one, index) => (this.buttons[index].ariaPressed = String(one === scale)));
    setText(byId("scale-title"), scale.title);
    byId("scale-title").title = TERMS[scale.key];
    byId("scale-ramp").style.background = `linear-gradient(to right, ${scale.stops})`;
    fillCells(byId("scale-ticks"), "span", scale.ticks.map((tick) => scale.tick(tick)));
  }

  #inWords() {
    const { grid, view } = this;
    const list = (names) => names.slice(0, 20).join(", ") || "none";
    const silent = (view?.lasting.silent ?? []).map((pmu) => grid.buses.number[grid.pmus.bus[pmu]]);
    const open = [...this.diagram.scene.open].map((row) => branchName(grid, row));
    const over = (view?.lasting.overloaded ?? []).map((row) => branchName(grid, row));
    const subject = `${this.whatIf ? "What-if" : "Diagram"} of ${grid.name}`;
    return `${subject}. Silent PMUs: ${list(silent)}. Open branches: ${list(open)}. Overloaded: ${list(over)}.`;
  }

  #listenToSearch(onSelect) {
    const { grid } = this;
    const input = byId("find");
    const choose = () => {
      const [bus] = findBuses(grid, input.value);
      input.setCustomValidity(bus === undefined ? "No bus has that number or name." : "");
      if (!input.reportValidity()) return;
      input.value = "";
      onSelect(bus);
      this.diagram.reveal(bus);
    };
    input.oninput = (event) => {
      input.setCustomValidity("");
      const found = findBuses(grid, input.value).slice(0, SUGGESTIONS);
      fillOptions(byId("found"), found.map((bus) => [grid.buses.number[bus], grid.buses.name[bus]]));
      const picked = (event.inputType ?? "insertReplacementText") === "insertReplacementText";
      if (picked && found.length) choose();
    };
    byId("find-form").onsubmit = (event) => {
      event.preventDefault();
      if (input.value) choose();
    };
  }
}

function legendEntry([name, [term, draw]]) {
  const canvas = make("canvas", { width: 96, height: 96 });
  const pen = canvas.getContext("2d");
  pen.scale(4, 4);
  draw(pen);
  return make("li", { title: TERMS[term] }, canvas, name);
}
