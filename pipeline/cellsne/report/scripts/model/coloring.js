// The colour of every cell, and the key that explains it. One function makes both, so the map, its
// key and a saved picture cannot disagree.

import { cellCount, rounded } from "../lib/format.js";

/** @typedef {import("./selection.js").CellSelection} CellSelection */
/** @typedef {{ color: string, text: string, isRing?: boolean }} KeyEntry */
/** @typedef {{ colors: string[], ends: string[] }} KeyScale */

/**
 * @typedef {object} Coloring
 * @property {Uint16Array} shades Of each cell, a place in `palette`.
 * @property {{ color: string, layer: number }[]} palette Higher layers are drawn on top.
 * @property {{ mask: Mask, color: string }[]} rings Drawn round cells, beneath all of them.
 * @property {{ title: string, scale?: KeyScale, entries: KeyEntry[] }} key
 */

export const [BACKDROP, BLANK, COLORED] = [0, 1, 2];
const PALE = "#eceef1";
const SELECTED = "#f98cc6";
const COMPARED = "#ff8c1a";

/** @param {Report} report @param {Grouping} column @param {CellSelection} selection @returns {Coloring} */
function ofGroups(report, column, { mask, count }) {
  const { values } = column;
  const shades = new Uint16Array(values.length);
  for (let cell = 0; cell < values.length; cell++)
    shades[cell] = count && !mask[cell] ? 0 : values[cell] + 2;
  const palette = [
    { color: PALE, layer: BACKDROP },
    { color: report.missing, layer: BLANK },
    ...column.groups.map(({ color }) => ({ color, layer: COLORED })),
  ];
  const entries = count ? [{ color: PALE, text: "outside the selection" }] : [];
  return { shades, palette, rings: [], key: { title: column.name, entries } };
}

/**
 * A selection is ringed and dims nothing: a dimmed cell would pass for one without the gene.
 * @param {Report} report @param {Measure} column @param {CellSelection} selection @returns {Coloring}
 */
function ofNumbers({ ramp, missing }, column, selection) {
  const { values, offset, unit, isExpression, range, extent } = column;
  const [low, high] = range;
  const [top, zeroIsBlank] = [ramp.length - 1, isExpression && extent[0] === 0];
  const shades = new Uint16Array(values.length);
  for (let cell = 0; cell < values.length; cell++) {
    const value = offset + unit * values[cell];
    if (Number.isNaN(value)) shades[cell] = isExpression ? 0 : 1;
    else if (zeroIsBlank && value === 0) shades[cell] = 1;
    else shades[cell] = 2.5 + top * Math.min(Math.max((value - low) / (high - low), 0), 1);
  }
  const palette = [
    { color: PALE, layer: BACKDROP },
    { color: missing, layer: BLANK },
    ...ramp.map((color) => ({ color, layer: COLORED })),
  ];
  /** @type {KeyEntry[]} */
  const entries = zeroIsBlank ? [{ color: missing, text: "not detected" }] : [];
  if (column.hasGaps)
    entries.push(
      isExpression
        ? { color: PALE, text: "unknown: not in the sample" }
        : { color: missing, text: "no value" },
    );
  const rings = selection.count ? [{ mask: selection.mask, color: SELECTED }] : [];
  if (selection.count)
    entries.push({
      color: SELECTED,
      text: `selected: ${cellCount(selection.count)}`,
      isRing: true,
    });
  const ends = [
    `${extent[0] < low ? "≤ " : ""}${rounded(low)}`,
    `${extent[1] > high ? "≥ " : ""}${rounded(high)}`,
  ];
  return {
    shades,
    palette,
    rings,
    key: { title: column.name, scale: { colors: ramp, ends }, entries },
  };
}

/**
 * @param {Report} report @param {Column} column @param {CellSelection} selection
 * @param {CellSelection | null} reference The cells that the selection is compared with.
 */
export function coloringOf(report, column, selection, reference) {
  const coloring = column.groups
    ? ofGroups(report, column, selection)
    : ofNumbers(report, column, selection);
  if (reference) {
    coloring.rings.unshift({ mask: reference.mask, color: COMPARED });
    coloring.key.entries.push({
      color: COMPARED,
      text: `to compare with: ${cellCount(reference.count)}`,
      isRing: true,
    });
  }
  return coloring;
}

/** The groups of a column, and then its cells without a label. @param {Report} report @param {Grouping} column */
export function groupsAndRest(report, { groups, unlabeled }) {
  const rest = { id: null, name: "no label", size: unlabeled, color: report.missing };
  return [...groups, ...(unlabeled ? [rest] : [])];
}

/** @param {Column} column @param {number} cell */
export function describeValue(column, cell) {
  const value = column.values[cell];
  if (column.groups) return column.groups[value]?.name ?? "no label";
  return Number.isNaN(value) ? "no value" : rounded(column.offset + column.unit * value);
}
