// Where things lie on the canvas.
//
// A scene holds the grid, each bus's place on the canvas (x, y), the room between buses there
// (spacing), the canvas's size, the latest view, the colour scale and what the user has chosen.

import { INFERRED } from "./api.js";

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const busRadius = ({ spacing, unit }) =>
  clamp(Math.max(0.22 * spacing, Math.min(0.4 * spacing, 0.45 * unit)), 0.13 * unit, 1.35 * unit);

/** The ends of a branch; parallel circuits lie side by side. */
export function ends({ grid, x, y, spacing, unit }, row) {
  const { from, to, circuit } = grid.branches;
  const [first, second] = [from[row], to[row]];
  if (circuit[row] === 1) return [x[first], y[first], x[second], y[second]];
  const [dx, dy] = [x[second] - x[first], y[second] - y[first]];
  const side = (circuit[row] % 2 ? -1 : 1) * Math.floor(circuit[row] / 2) * Math.sign(second - first);
  const shift = (side * Math.min(spacing / 8, unit / 2)) / (Math.hypot(dx, dy) || 1);
  return [x[first] - dy * shift, y[first] + dx * shift, x[second] - dy * shift, y[second] + dx * shift];
}

export function along([x0, y0, x1, y1], share) {
  const length = Math.hypot(x1 - x0, y1 - y0) || 1;
  return [x0 + share * (x1 - x0), y0 + share * (y1 - y0), (x1 - x0) / length, (y1 - y0) / length, length];
}

export function onCanvas({ width, height }, [x0, y0, x1, y1], margin = 0) {
  return (
    Math.max(x0, x1) > -margin && Math.min(x0, x1) < width + margin &&
    Math.max(y0, y1) > -margin && Math.min(y0, y1) < height + margin
  );
}

export const hidden = ({ view, hideInferred }, bus) =>
  hideInferred && view?.moment.arrays.status[bus] === INFERRED;

/** The boxes that are taken, each given by its middle and half its width and height. */
export class Room {
  constructor(cellPx) {
    Object.assign(this, { cellPx, cells: new Map() });
  }

  take(...box) {
    for (const key of this.#keys(...box)) this.cells.set(key, [...(this.cells.get(key) ?? []), box]);
  }

  isFree(x, y, across, down) {
    const touches = (box) => Math.abs(x - box[0]) < across + box[2] && Math.abs(y - box[1]) < down + box[3];
    return !this.#keys(x, y, across, down).some((key) => this.cells.get(key)?.some(touches));
  }

  #keys(x, y, across, down) {
    const [left, right, top, bottom] = [x - across, x + across, y - down, y + down].map((at) => Math.floor(at / this.cellPx));
    const keys = [];
    for (let column = left; column <= right; column++) {
      for (let row = top; row <= bottom; row++) keys.push(4096 * column + row);
    }
    return keys;
  }
}
