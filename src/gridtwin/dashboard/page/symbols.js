// The diagram's symbols, shared with its legend. Each state has its own shape as well as a colour.

import { cssValue } from "./dom.js";

export const INK = Object.fromEntries(
  ["panel", "page", "text", "muted", "wire", "silent", "distrusted", "open", "beyond"].map((name) => [
    name,
    cssValue(`--${name}`),
  ]),
);
export const FONT = cssValue("font-family");

/** Adds to the path: a square for a bus with a PMU, and a circle for any other. */
export function busShape(pen, x, y, radius, hasPmu) {
  if (!hasPmu) {
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  } else if (radius < 5) {
    pen.rect(x - radius, y - radius, 2 * radius, 2 * radius);
  } else {
    pen.roundRect(x - radius, y - radius, 2 * radius, 2 * radius, radius / 4);
  }
}

function stroke(pen, colour, width, dashes = []) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

export function fill(pen, colour) {
  pen.fillStyle = colour;
  pen.fill();
}

/** Finishes the path as buses that no measurement determines. */
export function hollow(pen, colour, radius) {
  fill(pen, INK.panel);
  stroke(pen, colour, Math.max(radius / 7, 1), radius > 4 ? [radius / 2.6, radius / 4.5] : []);
}

export function noValue(pen, x, y, radius) {
  const arm = Math.max(0.7 * radius, 2);
  pen.beginPath();
  for (const side of [-arm, arm]) {
    pen.moveTo(x - arm, y - side);
    pen.lineTo(x + arm, y + side);
  }
  stroke(pen, INK.muted, Math.max(radius / 8, 1));
}

export function silentPmu(pen, x, y, radius) {
  const width = Math.max(radius / 8, 1.5);
  pen.beginPath();
  busShape(pen, x, y, radius, true);
  // Struck through at the corners only, which leaves the bus's number readable.
  for (const side of [-radius, radius]) {
    pen.moveTo(x + 0.7 * side, y - 0.7 * side);
    pen.lineTo(x + 1.25 * side, y - 1.25 * side);
  }
  stroke(pen, INK.silent, width);
}

export function distrusted(pen, x, y, size) {
  pen.beginPath();
  pen.moveTo(x, y - size);
  pen.lineTo(x + size, y + 0.75 * size);
  pen.lineTo(x - size, y + 0.75 * size);
  pen.closePath();
  stroke(pen, INK.panel, size / 2.5);
  fill(pen, INK.distrusted);
}

/** Dashed, with an open breaker in the middle. */
export function openBranch(pen, [x0, y0, x1, y1], size, colour = INK.open) {
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  stroke(pen, colour, Math.max(size / 3, 1.5), [size * 0.8, size * 0.6]);
  pen.beginPath();
  pen.rect((x0 + x1) / 2 - size, (y0 + y1) / 2 - size, 2 * size, 2 * size);
  fill(pen, INK.panel);
  stroke(pen, colour, Math.max(size / 3, 1.5));
}

/** Adds to the path an arrowhead that points along (dx, dy), a unit vector. */
export function arrow(pen, x, y, dx, dy, size) {
  pen.moveTo(x + dx * size, y + dy * size);
  pen.lineTo(x - (dx + 0.75 * dy) * size, y - (dy - 0.75 * dx) * size);
  pen.lineTo(x - (dx - 0.75 * dy) * size, y - (dy + 0.75 * dx) * size);
  pen.closePath();
}

/** A halo, for a bus outside its band. */
export function beyond(pen, x, y, radius) {
  pen.beginPath();
  busShape(pen, x, y, radius, false);
  fill(pen, `${INK.beyond}55`);
  stroke(pen, INK.beyond, Math.max(radius / 9, 1.5));
}

export function transformer(pen, x, y, dx, dy, size) {
  pen.beginPath();
  for (const side of [-0.6, 0.6]) busShape(pen, x + side * size * dx, y + side * size * dy, size, false);
  fill(pen, INK.panel);
  stroke(pen, INK.muted, Math.max(size / 5, 1));
}

/** Each has its term, and draws itself around (12, 12). */
export const LEGEND = {
  PMU: ["pmu", (pen) => (busShape(pen, 12, 12, 6, true), fill(pen, INK.muted))],
  Inferred: ["inferred", (pen) => (busShape(pen, 12, 12, 6, false), hollow(pen, INK.text, 7))],
  "No value": ["unobservable", (pen) => noValue(pen, 12, 12, 7)],
  Silent: ["silent", (pen) => silentPmu(pen, 12, 12, 6.5)],
  Distrusted: ["distrusted", (pen) => distrusted(pen, 12, 12, 6.5)],
  Open: ["open", (pen) => openBranch(pen, [0, 12, 24, 12], 4)],
  "Past a limit": ["beyond", (pen) => beyond(pen, 12, 12, 7)],
  Transformer: ["transformer", (pen) => transformer(pen, 12, 12, 1, 0, 5)],
  MW: ["arrow", (pen) => (arrow(pen, 12, 12, 1, 0, 4.5), fill(pen, INK.muted))],
};
