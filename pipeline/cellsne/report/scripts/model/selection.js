// Selected cells: the union of groups and lassos. It remembers those, so a link can hold it.

import { countOf } from "../lib/masks.js";
import { planeOf } from "./plane.js";
import { insideTest } from "./polygon.js";

/** @typedef {{ column: Grouping, id: string | null }} GroupPick A null id picks the cells without a label. */

/**
 * A path in the plane of a layout. On a split map it holds only for the cells of one panel.
 * @typedef {{ layout: Layout, yaw: number, pitch: number, points: Point[], within?: GroupPick }} LassoPick
 */

/** @typedef {GroupPick | LassoPick} Pick */

/** The value of the group's cells, or NaN if the column no longer has it. @param {GroupPick} pick */
export function codeOf({ column, id }) {
  if (id === null) return -1;
  const code = column.groups.findIndex((group) => group.id === id);
  return code < 0 ? NaN : code;
}

/** @param {Mask} mask @param {Pick} pick */
function mark(mask, pick) {
  if ("column" in pick) {
    const [code, { values }] = [codeOf(pick), pick.column];
    for (let cell = 0; cell < mask.length; cell++) if (values[cell] === code) mask[cell] = 1;
    return;
  }
  const [{ x, y }, isInside] = [
    planeOf(pick.layout, pick.yaw, pick.pitch),
    insideTest(pick.points),
  ];
  const [panels, panel] = [pick.within?.column.values, pick.within && codeOf(pick.within)];
  for (let cell = 0; cell < mask.length; cell++) {
    if ((!panels || panels[cell] === panel) && isInside(x.at(cell), y.at(cell))) mask[cell] = 1;
  }
}

/** It never changes, so a late answer can tell whether it is still wanted. */
export class CellSelection {
  /** @param {Mask} mask @param {Pick[]} picks */
  constructor(mask, picks = []) {
    this.mask = mask;
    this.picks = picks;
    this.count = picks.length ? countOf(mask) : 0;
  }

  /** @param {number} cells */
  static none(cells) {
    return new CellSelection(new Uint8Array(cells));
  }

  /** @param {Pick[]} picks */
  plus(picks) {
    const mask = this.mask.slice();
    for (const pick of picks) mark(mask, pick);
    return new CellSelection(mask, [...this.picks, ...picks]);
  }

  /** @param {Pick[]} picks */
  only(picks) {
    return CellSelection.none(this.mask.length).plus(picks);
  }

  /** The groups of this column that were picked whole. @param {Grouping} column */
  groupsOf(column) {
    return this.picks.flatMap((pick) => ("column" in pick && pick.column === column ? [pick] : []));
  }

  /**
   * After a click on a group: it alone, or it as well. Asking for it again undoes that.
   * @param {GroupPick} group @param {boolean} adds
   */
  toggled(group, adds) {
    const same = this.groupsOf(group.column).find(({ id }) => id === group.id);
    if (same && (adds || this.picks.length === 1))
      return this.only(this.picks.filter((pick) => pick !== same));
    return adds ? this.plus([group]) : this.only([group]);
  }
}
