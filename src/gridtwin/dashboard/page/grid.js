// What the page works out once about the grid that the server describes.

/** The middles of the gaps between these directions: the widest first, and of equal ones the most upright. */
function clearSides(angles) {
  const gaps = angles.sort((a, b) => a - b).map((angle, index) => {
    const width = (angles[index + 1] ?? angles[0] + 2 * Math.PI) - angle;
    return { middle: angle + width / 2, score: width + 0.01 * Math.sin(angle + width / 2) };
  });
  return gaps.sort((a, b) => b.score - a.score).map(({ middle }) => [Math.cos(middle), Math.sin(middle)]);
}

export function describeGrid(grid) {
  const { x, y, base_kv: baseKv, number } = grid.buses;
  const { from, to } = grid.branches;
  const hasPmu = x.map(() => false);
  for (const bus of grid.pmus.bus) hasPmu[bus] = true;

  const directions = x.map(() => []);
  from.forEach((first, row) => {
    const second = to[row];
    // The canvas's y runs downwards.
    const [dx, dy] = [x[second] - x[first], y[first] - y[second]];
    directions[first].push(Math.atan2(dy, dx));
    directions[second].push(Math.atan2(-dy, -dx));
  });

  const kv = from.map((first, row) => Math.min(baseKv[first], baseKv[to[row]]));
  const backboneKv = 0.65 * kv.reduce((most, value) => Math.max(most, value), 0);
  const rows = [...kv.keys()];
  return {
    ...grid,
    hasPmu,
    clearSides: directions.map(clearSides),
    levels: [rows.filter((row) => kv[row] < backboneKv), rows.filter((row) => kv[row] >= backboneKv)],
    digits: Math.max(2, String(number.reduce((most, value) => Math.max(most, value))).length),
    smallFlowMw: grid.base_mva / 50,
    extent: [x, y].map((values) => values.reduce((most, value) => Math.max(most, value), 1e-3)),
  };
}

export function branchesAt({ branches: { from, to, in_service: inService } }, bus) {
  return [...from.keys()].filter((row) => inService[row] && (from[row] === bus || to[row] === bus));
}

/** The PMU with the most branches makes the best first look. */
export function firstBus(grid) {
  const channels = grid.buses.x.map(() => 0);
  for (const bus of grid.channels.bus) channels[bus] += 1;
  return channels.reduce((best, count, bus) => (count > channels[best] ? bus : best), 0);
}

/** Rows of the buses whose number or name fits, the exact ones first, and whole words before parts of them. */
export function findBuses(grid, words) {
  const wanted = words.trim().toLowerCase().replace(/\s+/g, " ").replace(/^bus\s+(?=\d)/, "");
  const { number, name } = grid.buses;
  const rank = (bus) => {
    const [digits, text] = [String(number[bus]), name[bus].toLowerCase()];
    const spaced = ` ${text.replace(/\s+/g, " ")} `;
    const inWords = [spaced.startsWith(` ${wanted} `), spaced.includes(` ${wanted} `), spaced.includes(` ${wanted}`)];
    const fits = [digits === wanted, text === wanted, digits.startsWith(wanted), ...inWords, spaced.includes(wanted)];
    return fits.indexOf(true);
  };
  const ranked = wanted ? number.map((_, bus) => [rank(bus), bus]) : [];
  return ranked.filter(([place]) => place >= 0).sort((a, b) => a[0] - b[0]).map(([, bus]) => bus);
}
