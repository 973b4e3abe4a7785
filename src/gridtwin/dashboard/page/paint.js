// Drawing the grid. Shapes of one colour share a path, and detail appears only where it has room.

import { INFERRED, OBSERVED, UNOBSERVABLE } from "./api.js";
import { known } from "./format.js";
import { paintArrows, paintFlowLabels, paintLoading, paintOverloads } from "./paint_flows.js";
import { along, busRadius, clamp, ends, hidden, onCanvas, Room } from "./scene.js";
import * as symbol from "./symbols.js";
import { FONT, INK } from "./symbols.js";

/** The `branch` of a voltage's channel. An injection's is negative too. */
const VOLTAGE = -1;
const CROWDED_BUSES = 100;
/** Smaller than this a circle looks like a square, which is many times cheaper to fill. */
const DOT_PX = 2.5;
const AROUND = Array.from({ length: 8 }, (_, at) => [Math.cos((at * Math.PI) / 4), Math.sin((at * Math.PI) / 4)]);

/** The closed branches, which need drawing again only when the view moves or one of them opens. */
export function paintWires(pen, scene) {
  const { grid, spacing, unit, open } = scene;
  const { in_service: inService, transformer } = grid.branches;
  const weight = clamp(spacing / (3 * unit), 0.5, 1.4) * (unit / 13);
  const windings = [];
  grid.levels.forEach((rows, level) => {
    pen.beginPath();
    for (const row of rows) {
      const line = ends(scene, row);
      if (!inService[row] || open.has(row) || !onCanvas(scene, line)) continue;
      pen.moveTo(line[0], line[1]);
      pen.lineTo(line[2], line[3]);
      if (transformer[row] && spacing > 2.2 * unit) windings.push(along(line, 0.5));
    }
    const highest = level === grid.levels.length - 1;
    pen.strokeStyle = highest ? "#74869b" : INK.wire;
    pen.lineWidth = weight * (highest ? 1.9 : 1.1);
    pen.stroke();
  });
  const size = Math.min(spacing / 13, unit / 2);
  for (const [x, y, dx, dy, length] of windings) {
    if (length > 2 * busRadius(scene) + 3 * size) symbol.transformer(pen, x, y, dx, dy, size);
  }
  if (spacing < 2.2 * unit) return;
  inService.forEach((serves, row) => serves || symbol.openBranch(pen, ends(scene, row), size, INK.wire));
}

export function paintMarks(pen, scene) {
  const { grid, x, y, view, unit } = scene;
  const radius = busRadius(scene);
  const buses = [];
  for (let bus = 0; bus < x.length; bus++) {
    const spot = [x[bus], y[bus], x[bus], y[bus]];
    if (onCanvas(scene, spot, 4 * unit) && !hidden(scene, bus)) buses.push(bus);
  }
  const flowing = view && scene.scale.ofBranches;
  if (flowing) paintLoading(pen, scene);
  else if (x.length > CROWDED_BUSES) paintOwnBranches(pen, scene);
  if (view) paintOverloads(pen, scene);
  if (view && scene.spacing > 2.2 * unit) paintArrows(pen, scene, radius);
  for (const row of scene.open) {
    symbol.openBranch(pen, ends(scene, row), clamp(radius / 2.6, 0.32 * unit, unit));
  }
  for (const bus of view?.lasting.beyond ?? []) symbol.beyond(pen, x[bus], y[bus], ringRadius(radius, unit));
  paintBuses(pen, scene, buses, radius);
  if (view) paintFaults(pen, scene, radius);
  pen.beginPath();
  const chosen = scene.selected;
  symbol.busShape(pen, x[chosen], y[chosen], ringRadius(radius, unit), grid.hasPmu[chosen]);
  pen.strokeStyle = INK.text;
  pen.lineWidth = unit / 9;
  pen.stroke();
  if (scene.spacing < 2 * unit) paintOpenings(pen, scene);
  if (flowing) paintFlowLabels(pen, scene, radius);
  if (scene.spacing > 2 * unit) paintLabels(pen, scene, buses, radius);
}

const markRadius = (radius, unit) => Math.max(1.25 * radius, 0.4 * unit);
const ringRadius = (radius, unit) => markRadius(radius, unit) + 0.3 * unit;

/** From afar an open branch may be shorter than its symbol, so it gets a ring that shows. */
function paintOpenings(pen, scene) {
  pen.beginPath();
  for (const row of scene.open) symbol.busShape(pen, ...along(ends(scene, row), 0.5).slice(0, 2), 1.2 * scene.unit, false);
  pen.strokeStyle = INK.open;
  pen.lineWidth = scene.unit / 6;
  pen.stroke();
}

/** Those of the chosen bus, which in a city are hard to tell from the ones that pass by. */
function paintOwnBranches(pen, scene) {
  pen.beginPath();
  for (const { row, open } of scene.view?.bus?.branches ?? []) {
    const [x0, y0, x1, y1] = ends(scene, row);
    if (open) continue;
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  pen.strokeStyle = INK.text;
  pen.lineWidth = scene.unit / 8;
  pen.stroke();
}

function paintBuses(pen, { grid, x, y, view, scale }, buses, radius) {
  const arrays = view?.moment.arrays;
  const values = scale.ofBranches ? null : arrays?.[scale.key];
  const groups = new Map();
  for (const bus of buses) {
    const status = arrays ? arrays.status[bus] : OBSERVED;
    const step = known(values?.[bus]) ? scale.step(values[bus]) : -1;
    const key = 3 * step + status;
    if (!groups.has(key)) groups.set(key, { status, colour: scale.colours[step]?.fill ?? INK.wire, buses: [] });
    groups.get(key).buses.push(bus);
  }
  for (const { status, colour, buses: group } of groups.values()) {
    if (status === OBSERVED && radius < DOT_PX) {
      pen.fillStyle = colour;
      for (const bus of group) {
        const half = grid.hasPmu[bus] ? radius : 0.75 * radius;
        pen.fillRect(x[bus] - half, y[bus] - half, 2 * half, 2 * half);
      }
      continue;
    }
    pen.beginPath();
    for (const bus of group) symbol.busShape(pen, x[bus], y[bus], radius, grid.hasPmu[bus]);
    if (status === INFERRED) symbol.hollow(pen, colour, radius);
    else symbol.fill(pen, status === OBSERVED ? colour : INK.panel);
    if (status === UNOBSERVABLE) for (const bus of group) symbol.noValue(pen, x[bus], y[bus], radius);
  }
}

function paintLabels(pen, { grid, x, y, view, scale, spacing, unit, selected }, buses, radius) {
  const arrays = view?.moment.arrays;
  const values = scale.ofBranches ? null : arrays?.[scale.key];
  const ringed = new Set([selected, ...(view?.lasting.beyond ?? [])]);
  const inner = Math.min(radius * 0.95, (radius * 2.7) / grid.digits);
  const inside = inner >= 0.62 * unit;
  pen.textAlign = "center";
  pen.textBaseline = "middle";
  if (inside) {
    pen.font = `600 ${inner}px ${FONT}`;
    for (const bus of buses) {
      const status = arrays?.status[bus];
      const filled = status === OBSERVED && known(values?.[bus]);
      pen.fillStyle = filled && !scale.colours[scale.step(values[bus])].dark ? INK.page : INK.text;
      if (status !== UNOBSERVABLE) pen.fillText(grid.buses.number[bus], x[bus], y[bus] + inner / 16);
    }
  }
  const size = clamp(spacing / 6.5, 0.72 * unit, 0.95 * unit);
  pen.font = `${size}px ${FONT}`;
  pen.fillStyle = INK.muted;
  pen.strokeStyle = INK.panel;
  pen.lineWidth = size / 3;
  pen.lineJoin = "round";
  const room = new Room(3 * size);
  const halfOf = (bus) => (ringed.has(bus) ? ringRadius(radius, unit) : radius);
  for (const bus of buses) room.take(x[bus], y[bus], halfOf(bus), halfOf(bus));
  for (const bus of buses.toSorted((a, b) => (b === selected) - (a === selected))) {
    const numbered = inside && arrays?.status[bus] !== UNOBSERVABLE;
    if (numbered && (spacing < 4.2 * unit || !known(values?.[bus]))) continue;
    const text = numbered ? scale.text(values[bus]) : String(grid.buses.number[bus]);
    const halves = [0.3 * size * text.length, 0.45 * size];
    const clear = halfOf(bus) * (numbered && grid.hasPmu[bus] && !ringed.has(bus) ? 1.6 : 1) + 0.12 * unit;
    // Towards the widest gap between the bus's branches that has room, until the text clears the bus.
    const places = [...grid.clearSides[bus], ...AROUND].map(([dx, dy]) => {
      const reach = Math.min((clear + halves[0]) / Math.abs(dx), (clear + halves[1]) / Math.abs(dy));
      return [x[bus] + dx * reach, y[bus] + dy * reach];
    });
    const place = places.find((one) => room.isFree(...one, ...halves));
    if (!place) continue;
    room.take(...place, ...halves);
    pen.strokeText(text, ...place);
    pen.fillText(text, ...place);
  }
}

/** While live, what is true of this one snapshot alone is drawn faintly, or in a crowd not at all. */
function paintFaults(pen, scene, radius) {
  const { grid, x, y, view, unit, live } = scene;
  const { moment, lasting } = view;
  const size = clamp(radius / 2, 0.38 * unit, unit);
  const layers = [
    [live ? 0.3 : 1, ...(live && x.length > CROWDED_BUSES ? [[], []] : [moment.missing, moment.distrusted])],
    [1, lasting.silent, lasting.distrusted],
  ];
  for (const [alpha, pmus, channels] of layers) {
    pen.globalAlpha = alpha;
    for (const pmu of pmus) {
      const bus = grid.pmus.bus[pmu];
      symbol.silentPmu(pen, x[bus], y[bus], markRadius(radius, unit));
    }
    for (const channel of channels) {
      const [bus, branch] = [grid.channels.bus[channel], grid.channels.branch[channel]];
      if (branch < 0) {
        const side = branch === VOLTAGE ? -1 : 1;
        symbol.distrusted(pen, x[bus] - radius, y[bus] + side * radius, size);
        continue;
      }
      const line = ends(scene, branch);
      const share = Math.min((1.35 * radius + size) / along(line, 0)[4], 0.45);
      const [left, top] = along(line, grid.branches.from[branch] === bus ? share : 1 - share);
      symbol.distrusted(pen, left, top, size);
    }
  }
}
