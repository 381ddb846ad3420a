// The names typed into report.html: kept in the browser, and downloaded for `cellsne label`.
//
// The browser keeps edits, not names. Each knows the run's name that it replaced, so when the run
// gets new names, they are merged with the edits cell by cell.

import { cellCount, csv } from "../lib/format.js";

/**
 * @typedef {object} Edit
 * @property {string} name "" takes a name away.
 * @property {string} over The name that the run had for the cell.
 * @property {"typed" | "downloaded" | "retyped"} state The last is typed over a downloaded edit.
 */

/** @typedef {import("../model/names.js").Names} Names */

/**
 * What becomes of an edit, now that the run's name for its cell is `stored`.
 * @param {Edit} edit @param {string} stored
 */
export function merge({ name, over, state }, stored) {
  if (stored === name) return "stored";
  if (stored === over || state === "retyped") return "stands";
  // A downloaded name that arrived as another was corrected on its way.
  return state === "downloaded" ? "stored" : "displaced";
}

/** Equal edits share an entry, whose rows are given by their gaps. @param {Map<number, Edit>} edits */
function encode(edits) {
  /** @type {Map<Edit, { gaps: number[], last: number }>} */
  const entries = new Map();
  for (const row of Int32Array.from(edits.keys()).sort()) {
    const edit = /** @type {Edit} */ (edits.get(row));
    const entry = entries.get(edit) ?? { gaps: [], last: 0 };
    entry.gaps.push(row - entry.last);
    entries.set(edit, Object.assign(entry, { last: row }));
  }
  return [...entries].map(([edit, { gaps }]) => ({ ...edit, gaps }));
}

/** @param {(Edit & { gaps: number[] })[]} entries */
function decode(entries) {
  /** @type {Map<number, Edit>} */
  const edits = new Map();
  for (const { gaps, ...edit } of entries) {
    let row = 0;
    for (const gap of gaps) edits.set((row += gap), edit);
  }
  return edits;
}

/** Gives one object for equal edits. */
function editPool() {
  /** @type {Map<string, Edit>} */
  const pool = new Map();
  /** @param {Edit} edit */
  return (edit) => {
    const key = `${edit.state}\n${edit.name}\n${edit.over}`;
    if (!pool.has(key)) pool.set(key, edit);
    return /** @type {Edit} */ (pool.get(key));
  };
}

/** @implements {NameStore} */
export class BrowserNames {
  /** By row of the input, so that they outlive any one map. @type {Map<number, Edit>} */
  #edits = new Map();
  #names = /** @type {Names} */ (/** @type {unknown} */ (null));
  #displaced = 0;
  #isKept = true;

  /**
   * @param {Report} report
   * @param {string} olderKey Where release 0.3 kept names. Runs shared it, so it is only read.
   */
  constructor(report, olderKey) {
    this.report = report;
    this.key = `cellsne names 2 ${report.naming.input} ${report.naming.folder}`;
    this.olderKey = olderKey;
  }

  /** @param {Names} names */
  attach(names) {
    this.#names = names;
    this.load();
    names.addEventListener("edit", () => this.#save());
  }

  /** @returns {{ edits: Map<number, Edit>, clusters?: Record<string, string>, clustering?: string }} */
  #read() {
    try {
      const kept = JSON.parse(localStorage.getItem(this.key) ?? "null");
      if (kept) return { ...kept, edits: decode(kept.edits) };
      const { cells, downloadedOver, ...older } = JSON.parse(
        localStorage.getItem(this.olderKey) ?? "",
      );
      const edits = new Map();
      for (const [name, rows] of cells) {
        const edit = { name, over: "", state: downloadedOver ? "downloaded" : "typed" };
        for (const row of rows) edits.set(row, edit);
      }
      return { ...older, edits };
    } catch {
      // Nothing was kept, or the browser forbids it; saving reports the latter.
      return { edits: new Map() };
    }
  }

  /** Also called when another tab of this report has saved. */
  load() {
    const [names, { rows, clustering }] = [this.#names, this.report.naming];
    const { edits, clusters = {}, clustering: clusteringThen } = this.#read();
    const [codes, withDisplaced, shared] = [
      names.storedCodes.slice(),
      names.storedCodes.slice(),
      editPool(),
    ];
    /** @type {Record<string, string>} */
    const ofClusters = {};
    this.#displaced = 0;
    rows.forEach((row, cell) => {
      const [edit, stored] = [edits.get(row), names.storedName(cell)];
      if (!edit) return;
      const outcome = merge(edit, stored);
      if (outcome !== "stored") withDisplaced[cell] = names.codeOf(edit.name);
      if (outcome === "displaced") this.#displaced++;
      if (outcome !== "stands") return void edits.delete(row);
      codes[cell] = withDisplaced[cell];
      if (stored !== edit.over)
        edits.set(row, shared({ name: edit.name, over: stored, state: "typed" }));
      const cluster = names.clusters.values[cell];
      if (clustering === clusteringThen && clusters[cluster] === edit.name)
        ofClusters[cluster] = edit.name;
    });
    this.#edits = edits;
    names.restore(codes, ofClusters, this.#displaced ? withDisplaced : null);
  }

  #save() {
    const [names, edits, shared] = [this.#names, this.#edits, editPool()];
    this.report.naming.rows.forEach((row, cell) => {
      const [name, over, edit] = [names.nameOf(cell), names.storedName(cell), edits.get(row)];
      if (name === over) edits.delete(row);
      else if (name !== edit?.name) {
        edits.set(
          row,
          shared({ name, over, state: edit && edit.state !== "typed" ? "retyped" : "typed" }),
        );
      }
    });
    this.#displaced = 0;
    this.#write();
  }

  #write() {
    const kept = {
      edits: encode(this.#edits),
      clusters: this.#names.ofClusters,
      clustering: this.report.naming.clustering,
    };
    try {
      localStorage.setItem(this.key, JSON.stringify(kept));
      this.#isKept = true;
    } catch {
      this.#isKept = false;
    }
  }

  discard() {
    this.#edits.clear();
    this.#names.revert();
  }

  get status() {
    if (this.#displaced) {
      const text = `The run now has other names for ${cellCount(this.#displaced)} than were typed here. Undo brings back the typed ones.`;
      return { text, isWarning: true };
    }
    const changed = this.#names.changedCount();
    if (!changed) return { text: "", isWarning: false };
    const where = this.#isKept
      ? "They are kept in this browser only."
      : "This browser cannot keep them: download them before you close the page.";
    const text = `New names on ${cellCount(changed)}. ${where} To store them in the run, download them and use “cellsne label RUN names.csv”.`;
    return { text, isWarning: !this.#isKept };
  }

  /** The stored names in a cluster that its new name is not to replace. @param {number} cluster */
  #keptIn(cluster) {
    const names = this.#names;
    const [stored, replaced] = [new Set(), new Set(["", names.ofClusters[cluster]])];
    names.clusters.values.forEach((own, cell) => {
      if (own !== cluster) return;
      stored.add(names.storedName(cell));
      if (names.nameOf(cell) === names.ofClusters[cluster]) replaced.add(names.storedName(cell));
    });
    return [...stored].filter((name) => !replaced.has(name));
  }

  /** If the page holds every cell, only cells are listed: that table fits any later clustering. */
  async table() {
    const [names, { naming, cellNames, weights }] = [this.#names, this.report];
    const named = new Map(
      Object.entries(weights ? names.ofClusters : {}).map(([code, name]) => [
        Number(code),
        { name, keeps: this.#keptIn(Number(code)) },
      ]),
    );
    const lines = [...named].map(([code, { name, keeps }]) => [
      names.clusters.groups[code].id,
      "",
      name,
      naming.clustering,
      keeps.length ? JSON.stringify(keeps) : "",
    ]);
    const shared = editPool();
    naming.rows.forEach((row, cell) => {
      const [name, stored, edit] = [
        names.nameOf(cell),
        names.storedName(cell),
        this.#edits.get(row),
      ];
      const cluster = named.get(names.clusters.values[cell]);
      const withoutRow = cluster && !cluster.keeps.includes(stored) ? cluster.name : stored;
      if (name !== withoutRow) lines.push(["", cellNames[cell], name, "", ""]);
      if (edit) this.#edits.set(row, shared({ ...edit, state: "downloaded" }));
    });
    this.#write();
    return csv([["cluster", "cell", "name", "clustering", "keeps"], ...lines]);
  }
}
