// The name of every cell, with undo. A NameStore keeps them.

import { naturalOrder, percent } from "../lib/format.js";
import { crossTable, sum } from "../lib/masks.js";
import { nameColors } from "./name_colors.js";

// Under this share, a cluster's commonest name does not stand for it.
const NEARLY_ALL = 0.9;

/**
 * The other state of some cells: swapping it in undoes a change, and swapping again redoes it.
 * @typedef {{ cells: Int32Array, codes: Int32Array, ofClusters: Record<string, string> }} Change
 */

/** Names that look alike must be equal, or their cells would not be merged. @param {string} typed */
export const tidy = (typed) =>
  typed
    .normalize()
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim();

/** @param {{ size: number }[]} parts */
const shareOfFirst = (parts) => parts[0]?.size / sum(parts.map(({ size }) => size));

/** Fires "edit" when the reader changes a name, and then "change", as it does for any cause. */
export class Names extends EventTarget {
  /** Every name met so far. The first is that of a cell without one. */
  vocabulary = [""];
  #codeOf = new Map([["", 0]]);
  /** Names given to whole clusters. They reach cells that a sampled page lacks. @type {Record<string, string>} */
  ofClusters = {};
  /** For each cluster, the names that its cells have, from the commonest. @type {{ name: string, size: number }[][]} */
  parts = [];
  /** @type {Change[]} */
  #done = [];
  /** @type {Change[]} */
  #undone = [];

  /** @param {Report} report @param {Grouping} clusters @param {Grouping} [stored] The run's names. */
  constructor(report, clusters, stored) {
    super();
    this.report = report;
    this.clusters = clusters;
    /** The clusters as the run found them. Names change what `clusters` shows. */
    this.found = clusters.groups;
    this.storedCodes = new Int32Array(report.shown);
    if (stored?.groups) {
      const codes = stored.groups.map(({ name }) => this.codeOf(name));
      stored.values.forEach(
        (group, cell) => (this.storedCodes[cell] = group < 0 ? 0 : codes[group]),
      );
    }
    this.codes = this.storedCodes.slice();
    const values = new Int16Array(report.shown);
    /** @type {Grouping} */
    this.column = {
      key: report.naming.labelColumn,
      name: "Your names",
      section: clusters.section,
      note: "",
      onHover: true,
      values,
      groups: [],
      unlabeled: 0,
    };
    this.#update();
  }

  /** @param {string} name */
  codeOf(name) {
    if (!this.#codeOf.has(name)) this.#codeOf.set(name, this.vocabulary.push(name) - 1);
    return /** @type {number} */ (this.#codeOf.get(name));
  }

  /** @param {number} cell */
  nameOf(cell) {
    return this.vocabulary[this.codes[cell]];
  }

  /** @param {number} cell */
  storedName(cell) {
    return this.vocabulary[this.storedCodes[cell]];
  }

  changedCount() {
    return this.codes.reduce(
      (count, code, cell) => count + Number(code !== this.storedCodes[cell]),
      0,
    );
  }

  /**
   * Gives a function to call at each keystroke in a box. All its calls are one step to undo.
   * @param {Int32Array} cells The only cells that it renames.
   * @param {number[]} clusters Those whose cells outside the page are renamed too.
   * @param {"unname" | "leave"} ifBlank What an empty box does.
   */
  typist(cells, clusters, ifBlank) {
    /** @type {Change | undefined} */
    let before;
    /** @param {string} typed */
    return (typed) => {
      const name = tidy(typed);
      if (!before || before !== this.#done.at(-1)) before = this.#remember(cells);
      if (name || ifBlank === "unname") {
        const code = this.codeOf(name);
        for (const cell of cells) this.codes[cell] = code;
        for (const cluster of clusters) this.ofClusters[cluster] = name;
      } else {
        this.#swap(before);
        this.#done.pop();
      }
      this.#edited();
    };
  }

  /** Back to the names that the run has. */
  revert() {
    this.#remember(this.codes.map((_, cell) => cell));
    this.codes.set(this.storedCodes);
    this.ofClusters = {};
    this.#edited();
  }

  /**
   * Take the names that a store had kept.
   * @param {Int32Array} codes @param {Record<string, string>} ofClusters
   * @param {Int32Array | null} earlier What Undo goes back to.
   */
  restore(codes, ofClusters, earlier) {
    this.codes.set(codes);
    this.ofClusters = ofClusters;
    this.#done = earlier
      ? [{ cells: codes.map((_, cell) => cell), codes: earlier, ofClusters: { ...ofClusters } }]
      : [];
    this.#undone = [];
    this.#update();
    this.dispatchEvent(new Event("change"));
  }

  get canUndo() {
    return this.#done.length > 0;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  undo() {
    this.#move(this.#done, this.#undone);
  }

  redo() {
    this.#move(this.#undone, this.#done);
  }

  /** @param {Change[]} from @param {Change[]} to */
  #move(from, to) {
    const change = from.pop();
    if (!change) return;
    this.#swap(change);
    to.push(change);
    this.#edited();
  }

  /** @param {Int32Array} cells */
  #remember(cells) {
    const change = {
      cells,
      codes: cells.map((cell) => this.codes[cell]),
      ofClusters: { ...this.ofClusters },
    };
    this.#done.push(change);
    this.#undone = [];
    return change;
  }

  /** @param {Change} change */
  #swap(change) {
    const now = change.cells.map((cell) => this.codes[cell]);
    change.cells.forEach((cell, at) => (this.codes[cell] = change.codes[at]));
    [change.codes, change.ofClusters, this.ofClusters] = [now, this.ofClusters, change.ofClusters];
  }

  #edited() {
    this.#update();
    this.dispatchEvent(new Event("edit"));
    this.dispatchEvent(new Event("change"));
  }

  #update() {
    const { codes, vocabulary, report } = this;
    const counts = crossTable(
      report.weights,
      this.clusters.values,
      this.found.length,
      codes,
      vocabulary.length,
    );
    const sizes = vocabulary.map((_, code) => Math.round(sum(counts.map((row) => row[code]))));
    const used = [...vocabulary.keys()]
      .filter((code) => code && sizes[code])
      .sort((a, b) => naturalOrder(vocabulary[a], vocabulary[b]));
    const groupOf = new Int16Array(vocabulary.length).fill(-1);
    used.forEach((code, group) => (groupOf[code] = group));
    const { values } = this.column;
    for (let cell = 0; cell < codes.length; cell++) values[cell] = groupOf[codes[cell]];
    this.column.unlabeled = sizes[0];
    this.parts = this.found.map((_, cluster) =>
      [0, ...used]
        .map((code) => ({ name: vocabulary[code], size: counts[cluster][code] }))
        .filter(({ size }) => size)
        .sort((a, b) => b.size - a.size),
    );
    const ofMost = this.parts.map((parts) => (shareOfFirst(parts) > 0.5 ? parts[0].name : ""));
    const colors = nameColors(
      used.map((code) => vocabulary[code]),
      ofMost,
      report.palette,
    );
    this.column.groups = used.map((code, group) => ({
      id: vocabulary[code],
      name: vocabulary[code],
      size: sizes[code],
      color: colors[group],
    }));
    this.#retitleClusters();
  }

  /** A cluster shows a name that all its cells have, or nearly all and then with their share. */
  #retitleClusters() {
    const whole = this.parts.map((parts) => (parts.length === 1 ? parts[0].name : ""));
    this.clusters.groups = this.found.map((group, cluster) => {
      const [parts, name] = [this.parts[cluster], whole[cluster]];
      // Merged clusters share a colour.
      if (name)
        return {
          ...group,
          name: `${group.id}: ${name}`,
          color: this.found[whole.indexOf(name)].color,
        };
      const share = parts[0]?.name ? shareOfFirst(parts) : 0;
      return share < NEARLY_ALL
        ? group
        : { ...group, name: `${group.id}: ${parts[0].name} (${percent(share)})` };
    });
  }
}
