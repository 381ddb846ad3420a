// What the page is showing. Every map and panel follows this one object.

import { coloringOf } from "./coloring.js";
import { geneColumn, GeneNames } from "./genes.js";
import { Names } from "./names.js";
import { CellSelection } from "./selection.js";

const MOST_PANELS = 36;

/** @param {Column | undefined} column @returns {column is Grouping} */
export const canSplit = (column) =>
  Boolean(column?.groups && column.groups.length > 1 && column.groups.length <= MOST_PANELS);

/**
 * Fires "column", "select", "layout" and "split" when those change, and "color" after any change
 * of colours. A column or layout that is chosen is first loaded, and the last choice wins.
 */
export class Scene extends EventTarget {
  /** @type {Grouping | null} */
  split = null;
  /** The cells that the selection is compared with, if not all others. @type {CellSelection | null} */
  reference = null;
  #choices = { column: 0, layout: 0, split: 0 };

  /** @param {Source} source */
  static async open(source) {
    const { columns, naming, layouts } = source.report;
    const [clusters, stored] = [naming.clusterColumn, naming.labelColumn].map(
      (key) => /** @type {Grouping} */ (columns.find((column) => column.key === key)),
    );
    await Promise.all([
      source.loadLayout(layouts[0]),
      source.loadColumn(clusters),
      stored && source.loadColumn(stored),
    ]);
    const names = new Names(source.report, clusters, stored);
    source.nameStore.attach(names);
    return new Scene(source, names);
  }

  /** @param {Source} source @param {Names} names */
  constructor(source, names) {
    super();
    const { report } = source;
    this.source = source;
    this.report = report;
    this.names = names;
    this.genes = new GeneNames(report.genes.symbols, report.genes.aliases);
    /** @type {Column[]} */
    this.columns = [...report.columns.filter(({ key }) => key !== names.column.key), names.column];
    /** @type {Column} */
    this.column = names.clusters;
    /** The groups that were last shown. Their names stay on the map while it shows a gene. */
    this.grouping = names.clusters;
    this.layout = report.layouts[0];
    this.selection = CellSelection.none(report.shown);
    this.coloring = coloringOf(report, this.column, this.selection, null);
    names.addEventListener("change", () => {
      if (this.split === names.column && !canSplit(this.split)) this.splitBy(null);
      this.#changed("column");
    });
  }

  /** @param {string | null} key */
  columnOf(key) {
    return this.columns.find((column) => column.key === key || column.aliases?.includes(key ?? ""));
  }

  /** @param {string[]} types @param {() => void} listener Also called now. */
  follow(types, listener) {
    for (const type of types) this.addEventListener(type, listener);
    listener();
  }

  /** @param {string} type */
  #changed(type) {
    this.coloring = coloringOf(this.report, this.column, this.selection, this.reference);
    this.dispatchEvent(new Event(type));
    this.dispatchEvent(new Event("color"));
  }

  /** @param {Column | number[]} wanted A column, or genes. */
  async colorBy(wanted) {
    const choice = ++this.#choices.column;
    const column = Array.isArray(wanted)
      ? await geneColumn(this.source, this.genes, wanted)
      : wanted;
    await this.source.loadColumn(column);
    if (choice !== this.#choices.column) return;
    this.column = column;
    if (column.groups) this.grouping = column;
    this.#changed("column");
  }

  /** @param {string} key That of a column, or a list of genes. */
  async colorByKey(key) {
    await this.colorBy(this.columnOf(key) ?? this.genes.parse(key));
  }

  /** Put these groups' names on the map, and their colours unless it shows numbers. @param {Grouping} grouping */
  async labelBy(grouping) {
    if (this.column.groups) return this.colorBy(grouping);
    await this.source.loadColumn(grouping);
    this.grouping = grouping;
    this.#changed("column");
  }

  /** @param {Layout} layout */
  async showLayout(layout) {
    const choice = ++this.#choices.layout;
    await this.source.loadLayout(layout);
    if (choice !== this.#choices.layout || layout === this.layout) return;
    this.layout = layout;
    this.dispatchEvent(new Event("layout"));
  }

  /** @param {Grouping | null} column */
  async splitBy(column) {
    const choice = ++this.#choices.split;
    if (column) await this.source.loadColumn(column);
    if (choice !== this.#choices.split) return;
    this.split = column;
    this.dispatchEvent(new Event("split"));
  }

  /** @param {CellSelection} selection @param {CellSelection | null} reference */
  select(selection, reference = this.reference) {
    this.selection = selection;
    this.reference = reference;
    this.#changed("select");
  }

  /** Clears the selection or, if there is none, the cells to compare with. */
  clearSelection() {
    this.select(this.selection.only([]), this.selection.count ? this.reference : null);
  }
}
