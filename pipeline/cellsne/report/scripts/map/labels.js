// The words on a map: the names of its groups, or of its panels.

import { shortened } from "../lib/format.js";
import { sum } from "../lib/masks.js";
import { cornerOf, crowdedPoint, projectionOf } from "./camera.js";

/** @typedef {{ text: string, x: number, y: number, size: number }} Label */

const SAMPLE = 100;

/** By the groups, since naming cells replaces those. @type {WeakMap<Group[], Map<Layout, number[]>>} */
const anchors = new WeakMap();

/**
 * For each group, a cell in its densest part. A group's middle may lie between its islands.
 * @param {Grouping} grouping @param {Layout} layout
 */
function anchorsOf({ groups, values }, layout) {
  const known = anchors.get(groups) ?? new Map();
  anchors.set(groups, known);
  if (!known.has(layout)) {
    const { positions, dims } = layout;
    /** @type {number[][]} */
    const samples = groups.map(() => []);
    for (let cell = 0; cell < values.length; cell++) {
      if (values[cell] >= 0 && samples[values[cell]].length < SAMPLE)
        samples[values[cell]].push(cell);
    }
    /** @param {number[]} cells */
    const anchor = (cells) => {
      const points = cells.map(
        (cell) => /** @type {Point} */ ([positions[cell * dims], positions[cell * dims + 1]]),
      );
      return cells[points.indexOf(crowdedPoint(points))];
    };
    known.set(layout, samples.map(anchor));
  }
  return /** @type {(number | undefined)[]} */ (known.get(layout));
}

/**
 * The largest groups first, as far as there is room. Zooming in makes more room.
 * @param {import("./painter.js").Picture} picture @param {Grouping} grouping
 * @param {(group: Group) => boolean} isShown
 * @param {(text: string, size: number) => number} widthOf
 */
export function groupLabels({ layout, camera, grid }, grouping, isShown, widthOf) {
  const { groups } = grouping;
  const [cells, projection] = [anchorsOf(grouping, layout), projectionOf(layout, camera, grid)];
  const size = groups.length > 24 || grid.width < 500 ? 11 : 13;
  const total = sum(groups.map((group) => group.size));
  /** @type {(Label & { half: number })[]} */
  const labels = [];
  for (const [code, group] of [...groups.entries()].sort(([, a], [, b]) => b.size - a.size)) {
    const cell = cells[code];
    if (cell === undefined || !isShown(group)) continue;
    const [right, down] = [projection.x.at(cell), projection.y.at(cell)];
    if (right < 0 || right > grid.width || down < 0 || down > grid.height) continue;
    const text = shortened(group.name, 28);
    const half = widthOf(text, size) / 2 + 3;
    // A name would hide a small group, so it goes above it.
    const lift = group.size < 0.02 * total ? size + 2 : 0;
    const [x, y] = [Math.min(Math.max(right, half), grid.width - half), grid.top + down - lift];
    const clashes = labels.some(
      (other) => Math.abs(x - other.x) < half + other.half && Math.abs(y - other.y) < size + 3,
    );
    if (!clashes) labels.push({ text, x, y, size, half });
  }
  return labels;
}

/** @param {import("./camera.js").Grid} grid @param {string[]} names @returns {Label[]} */
export function panelLabels(grid, names) {
  return names.map((name, panel) => {
    const [x, y] = cornerOf(grid, panel);
    return {
      text: shortened(name, Math.max(Math.floor(grid.width / 8), 4)),
      x: x + grid.width / 2,
      y: y + 11,
      size: 12,
    };
  });
}
