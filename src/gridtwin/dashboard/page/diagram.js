// The diagram's two canvases: panning, zooming and pointing.

import { STATUS } from "./api.js";
import { byId, rem, setText } from "./dom.js";
import { brief, fixed } from "./format.js";
import { paintMarks, paintWires } from "./paint.js";
import { busRadius } from "./scene.js";

const DRAG_PX = 4;
const SLIDING_BUSES = 500;
const SETTLE_MS = 150;
const MOST_STRETCH = 1.7;

export class Diagram {
  /** `options` are the scene's: view, scale, selected, hideInferred and live. */
  constructor(grid, options, onSelect) {
    const count = grid.buses.x.length;
    this.scene = { grid, x: new Float32Array(count), y: new Float32Array(count), open: new Set(), ...options };
    this.canvas = byId("marks");
    this.fit();
    new ResizeObserver(() => this.#resize()).observe(byId("diagram"));
    this.#listen(onSelect);
  }

  update(options) {
    const scene = Object.assign(this.scene, options);
    const open = scene.view?.lasting.open ?? [];
    const changed = open.length !== scene.open.size || open.some((row) => !scene.open.has(row));
    scene.open = new Set(open);
    this.#redraw(changed);
  }

  fit() {
    this.centre = this.scene.grid.extent.map((size) => size / 2);
    this.zoom = 1;
    this.#redraw(true);
  }

  /** Keeps the point at (left, top) where it is. */
  zoomBy(factor, left = this.scene.width / 2, top = this.scene.height / 2) {
    const { grid, width, height } = this.scene;
    const zoom = Math.min(Math.max(this.zoom * factor, 0.6), Math.max(0.6 / grid.spacing, 4));
    const kept = 1 - this.zoom / zoom;
    this.#panBy((width / 2 - left) * kept, (height / 2 - top) * kept);
    this.zoom = zoom;
  }

  /** Brings a bus into view, close enough for its number to show. */
  reveal(bus) {
    const { grid, x, y, width, height, spacing, unit } = this.scene;
    const inView = x[bus] > 0 && x[bus] < width && y[bus] > 0 && y[bus] < height;
    if (inView && spacing > 2 * unit) return;
    this.zoom *= Math.max((4.1 * unit) / spacing, 1);
    this.centre = [grid.buses.x[bus], grid.buses.y[bus]];
    this.#redraw(true);
  }

  #panBy(right, down) {
    this.gestureMs = performance.now();
    const [perX, perY] = this.#pixelsPerUnit();
    const moved = [this.centre[0] - right / perX, this.centre[1] + down / perY];
    this.centre = moved.map((value, axis) => Math.min(Math.max(value, 0), this.scene.grid.extent[axis]));
    this.#redraw(true);
  }

  #pixelsPerUnit() {
    const { grid, width, height, unit } = this.scene;
    const margin = grid.buses.x.length < 70 ? 0.06 * height + 3.2 * unit : 3.4 * unit;
    const fitX = Math.max(width - 1.8 * margin, 1) / grid.extent[0];
    const fitY = Math.max(height - margin, 1) / grid.extent[1];
    const even = Math.min(fitX, fitY);
    const stretch = grid.to_scale ? 1 : grid.buses.x.length < 400 ? MOST_STRETCH : 1.3;
    return [Math.min(fitX, even * stretch) * this.zoom, even * this.zoom];
  }

  #resize() {
    const { width, height } = byId("diagram").getBoundingClientRect();
    Object.assign(this.scene, { width, height, unit: rem() });
    for (const canvas of [byId("wires"), this.canvas]) {
      canvas.width = Math.round(width * devicePixelRatio);
      canvas.height = Math.round(height * devicePixelRatio);
    }
    [this.moved, this.drawn] = [true, null];
    this.#draw();
  }

  #redraw(moved) {
    this.moved ||= moved;
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.#draw();
    });
  }

  #draw() {
    const scene = this.scene;
    if (!scene.width) return;
    if (this.#slide()) return;
    if (this.moved) {
      this.drawn = { centre: this.centre, zoom: this.zoom };
      const [perX, perY] = this.#pixelsPerUnit();
      const { x, y } = scene.grid.buses;
      for (let bus = 0; bus < x.length; bus++) {
        scene.x[bus] = scene.width / 2 + (x[bus] - this.centre[0]) * perX;
        scene.y[bus] = scene.height / 2 - (y[bus] - this.centre[1]) * perY;
      }
      scene.spacing = scene.grid.spacing * perY;
      this.canvas.dataset.zoom = this.zoom.toFixed(2);
      paintWires(cleared(byId("wires")), scene);
    }
    paintMarks(cleared(this.canvas), scene);
    this.moved = false;
    this.#showTip();
  }

  /** During a gesture on a large grid, moves the picture that is there. It is drawn at the next rest. */
  #slide() {
    const { drawn, scene } = this;
    const hurried = this.moved && drawn && scene.x.length > SLIDING_BUSES;
    const sliding = hurried && performance.now() - this.gestureMs < SETTLE_MS;
    let transform = "";
    if (sliding) {
      const [perX, perY] = this.#pixelsPerUnit();
      const [right, down] = [(drawn.centre[0] - this.centre[0]) * perX, (this.centre[1] - drawn.centre[1]) * perY];
      transform = `translate(${right}px, ${down}px) scale(${this.zoom / drawn.zoom})`;
      this.#redraw(true);
    }
    for (const canvas of [byId("wires"), this.canvas]) canvas.style.transform = transform;
    return sliding;
  }

  #busAt(left, top) {
    const { x, y, unit } = this.scene;
    let [nearest, least] = [null, Math.max(1.4 * busRadius(this.scene), unit)];
    for (let bus = 0; bus < x.length; bus++) {
      const distance = Math.hypot(x[bus] - left, y[bus] - top);
      if (distance < least) [nearest, least] = [bus, distance];
    }
    return nearest;
  }

  #showTip() {
    const { grid, view, width, height, unit } = this.scene;
    const tip = byId("tip");
    const bus = this.pointer && view ? this.#busAt(...this.pointer) : null;
    tip.hidden = bus === null;
    byId("diagram").classList.toggle("over", bus !== null);
    if (bus === null) return;
    const { vm_pu: vm, va_deg: va, sigma_pu: sigma, status } = view.moment.arrays;
    const lines = [
      `Bus ${grid.buses.number[bus]}  ${grid.buses.name[bus].slice(0, 60)}`,
      `${fixed(vm[bus], 4, " pu")} at ${fixed(va[bus], 2, "°")}`,
      STATUS[status[bus]] + (sigma ? `, ±${brief(1.96 * sigma[bus], " pu")}` : ""),
    ];
    setText(tip, lines.join("\n"));
    const [left, top] = this.pointer;
    tip.style.left = `${Math.min(left + unit, width - tip.offsetWidth)}px`;
    tip.style.top = `${top + unit + tip.offsetHeight > height ? top - unit - tip.offsetHeight : top + unit}px`;
  }

  #listen(onSelect) {
    const box = byId("diagram");
    const pressed = new Map();
    let travelled = 0;
    /** The middle of the fingers or the mouse, and how far the first is from it. */
    const grip = () => {
      const places = [...pressed.values()];
      const middle = [0, 1].map((axis) => places.reduce((sum, place) => sum + place[axis], 0) / places.length);
      return [...middle, Math.hypot(places[0][0] - middle[0], places[0][1] - middle[1])];
    };
    box.onpointerdown = ({ pointerId, offsetX, offsetY }) => {
      travelled = pressed.size ? Infinity : 0;
      pressed.set(pointerId, [offsetX, offsetY]);
      box.setPointerCapture(pointerId);
    };
    box.onpointermove = ({ pointerId, offsetX, offsetY }) => {
      this.pointer = pressed.size ? null : [offsetX, offsetY];
      if (!pressed.has(pointerId)) return this.#showTip();
      const [fromLeft, fromTop, fromSpread] = grip();
      pressed.set(pointerId, [offsetX, offsetY]);
      const [left, top, spread] = grip();
      travelled += Math.hypot(left - fromLeft, top - fromTop);
      this.#panBy(left - fromLeft, top - fromTop);
      if (spread && fromSpread) this.zoomBy(spread / fromSpread, left, top);
    };
    box.onpointerup = ({ pointerId, offsetX, offsetY }) => {
      const bus = pressed.delete(pointerId) && travelled < DRAG_PX ? this.#busAt(offsetX, offsetY) : null;
      if (bus !== null) onSelect(bus);
    };
    box.onpointerleave = box.onpointercancel = ({ pointerId }) => {
      pressed.delete(pointerId);
      this.pointer = null;
      this.#showTip();
    };
    const onWheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoomBy(Math.exp(-pixels / (event.ctrlKey ? 100 : 500)), event.offsetX, event.offsetY);
    };
    box.addEventListener("wheel", onWheel, { passive: false });
  }
}

function cleared(canvas) {
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}
