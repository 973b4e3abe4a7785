// The diagram with its toolbar and its legend.

import { Diagram } from "./diagram.js";
import { byId, fillCells, fillOptions, make, setText } from "./dom.js";
import { branchName } from "./format.js";
import { findBuses } from "./grid.js";
import { SCALES } from "./scales.js";
import { LEGEND } from "./symbols.js";

const SUGGESTIONS = 12;

export class MapPanel {
  constructor(grid, selected, onSelect) {
    this.grid = grid;
    this.scale = SCALES[0];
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
    this.view = view;
    this.diagram.update({ view, live });
    SCALES.forEach((scale, index) => {
      const lacking = Boolean(view) && !view.moment.arrays[scale.key];
      Object.assign(this.buttons[index], { disabled: lacking, title: lacking ? scale.lacking : "" });
    });
    this.#colourBy(this.scale);
    byId("marks").ariaLabel = this.#inWords();
  }

  #colourBy(scale) {
    const values = this.view?.moment.arrays[scale.key];
    if (values) scale.fit(values);
    this.scale = scale;
    this.diagram.update({ scale });
    SCALES.forEach((one, index) => (this.buttons[index].ariaPressed = String(one === scale)));
    setText(byId("scale-title"), scale.title);
    byId("scale-ramp").style.background = `linear-gradient(to right, ${scale.stops})`;
    fillCells(byId("scale-ticks"), "span", scale.ticks.map((tick) => scale.tick(tick)));
  }

  #inWords() {
    const { grid, view } = this;
    const list = (names) => names.slice(0, 20).join(", ") || "none";
    const silent = (view?.lasting.silent ?? []).map((pmu) => grid.buses.number[grid.pmus.bus[pmu]]);
    const open = [...this.diagram.scene.open].map((row) => branchName(grid, row));
    return `Diagram of ${grid.name}. Silent PMUs: ${list(silent)}. Open branches: ${list(open)}.`;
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

function legendEntry([name, draw]) {
  const canvas = make("canvas", { width: 96, height: 96 });
  const pen = canvas.getContext("2d");
  pen.scale(4, 4);
  draw(pen);
  return make("li", {}, canvas, name);
}
