// Drawing what the branches carry.

import { known, percent, whole } from "./format.js";
import { along, clamp, ends, hidden, onCanvas, Room } from "./scene.js";
import * as symbol from "./symbols.js";
import { FONT, INK } from "./symbols.js";

const WIDTHS = 6;

/** Rows of the closed branches in view whose flow is known. */
function carrying(scene) {
  const { from, to, in_service: inService } = scene.grid.branches;
  const flows = scene.view.moment.arrays.flow_mw;
  const shown = (row) => !hidden(scene, from[row]) && !hidden(scene, to[row]) && onCanvas(scene, ends(scene, row));
  return [...flows.keys()].filter((row) => known(flows[row]) && inService[row] && !scene.open.has(row) && shown(row));
}

function strokeBranches(pen, scene, rows, colour, width) {
  pen.beginPath();
  for (const row of rows) {
    const [x0, y0, x1, y1] = ends(scene, row);
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

export function paintLoading(pen, scene) {
  const { flow_mw: flows, loading } = scene.view.moment.arrays;
  const { scale, spacing, unit } = scene;
  const most = flows.reduce((largest, flow) => Math.max(largest, Math.abs(flow) || 0), 1e-9);
  const look = (row) => {
    const step = known(loading[row]) ? scale.step(loading[row]) + 1 : 0;
    return step * WIDTHS + Math.round((WIDTHS - 1) * Math.sqrt(Math.abs(flows[row]) / most));
  };
  const thinnest = clamp(spacing / 40, unit / 16, unit / 9);
  const groups = [...Map.groupBy(carrying(scene), look)].sort((a, b) => a[0] - b[0]);
  for (const [key, rows] of groups) {
    const colour = scale.colours[Math.floor(key / WIDTHS) - 1]?.fill ?? "#74869b";
    strokeBranches(pen, scene, rows, colour, thinnest * (1 + (key % WIDTHS)));
  }
}

export function paintOverloads(pen, scene) {
  const rows = scene.view.lasting.overloaded;
  strokeBranches(pen, scene, rows, `${INK.beyond}55`, 0.9 * scene.unit);
  strokeBranches(pen, scene, rows, INK.beyond, 0.22 * scene.unit);
}

export function paintArrows(pen, scene, radius) {
  const flows = scene.view.moment.arrays.flow_mw;
  const bold = scene.scale.ofBranches;
  pen.beginPath();
  for (const row of carrying(scene)) {
    // A flow near zero would flip its arrow with the noise.
    if (Math.abs(flows[row]) <= scene.grid.smallFlowMw || (scene.grid.branches.transformer[row] && !bold)) continue;
    const [x, y, dx, dy, length] = along(ends(scene, row), scene.grid.branches.transformer[row] ? 0.3 : 0.5);
    const [sign, size] = [Math.sign(flows[row]), (bold ? 0.36 : 0.27) * Math.max(radius, 10)];
    if (length > 3.5 * radius) symbol.arrow(pen, x, y, sign * dx, sign * dy, size);
  }
  symbol.fill(pen, bold ? INK.text : INK.muted);
}

/** Beside each branch that has room, the heaviest first: its loading if it has a rating, and else its MW. */
export function paintFlowLabels(pen, scene, radius) {
  const { flow_mw: flows, loading } = scene.view.moment.arrays;
  const size = 0.8 * scene.unit;
  if (scene.spacing < 3 * scene.unit) return;
  Object.assign(pen, { font: `${size}px ${FONT}`, textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  Object.assign(pen, { fillStyle: INK.text, strokeStyle: INK.panel, lineWidth: size / 3 });
  const room = new Room(3 * size);
  const weight = (row) => loading[row] || 1e-6 * Math.abs(flows[row]);
  for (const row of carrying(scene).sort((a, b) => weight(b) - weight(a))) {
    const text = known(loading[row]) ? percent(loading[row]) : `${whole(Math.abs(flows[row]))} MW`;
    const [x, y, dx, dy, length] = along(ends(scene, row), 0.5);
    const half = 0.29 * size * text.length;
    const reach = (half * Math.abs(dy) + 0.5 * size * Math.abs(dx) + 0.8 * size) * (dx < 0 ? -1 : 1);
    const [left, top] = [x + dy * reach, y - dx * reach];
    if (length < 2 * radius + 1.6 * half || !room.isFree(left, top, half, size / 2)) continue;
    room.take(left, top, half, size / 2);
    pen.strokeText(text, left, top);
    pen.fillText(text, left, top);
  }
}
