// The data of report.html, which holds a sample of a large run.

import { byId } from "../lib/dom.js";
import { csv, whole } from "../lib/format.js";
import { Problem } from "../lib/problem.js";
import { BrowserNames } from "./browser_names.js";
import { readPacked } from "./packing.js";
import { rankSums } from "./wilcoxon.js";

const TOP_GENES = 25;
const FEWEST_CELLS = 3;

/** The page starts while the genes, which come last in the file, are still being read. */
const wholeFile = () =>
  new Promise((done) =>
    document.readyState === "loading" ? addEventListener("DOMContentLoaded", done) : done(null),
  );

/** Undoes `_band` of genes.py. @param {number} index @param {GeneSample} sample */
async function readBand(index, sample) {
  await wholeFile();
  const { entries, lengths, low, unit } = await readPacked(
    byId(`genes-${index}`).textContent ?? "",
  );
  const [levels, starts] = [new Uint8Array(entries), [0]];
  for (const length of lengths) {
    const start = starts[starts.length - 1];
    for (let at = start, row = 0; at < start + length; at++) {
      row += entries[at] >> 8;
      entries[at] = sample.cells[row];
    }
    starts.push(start + length);
  }
  return { cells: entries, levels, starts, low, unit };
}

/** @implements {Source} */
export class FileSource {
  /** @type {Promise<import("./wilcoxon.js").Band>[]} */
  #bands = [];

  /** @param {Report} report */
  constructor(report) {
    this.report = report;
    this.nameStore = new BrowserNames(
      report,
      `cellsne names 1 ${report.naming.input} ${document.title}`,
    );
    addEventListener("storage", ({ key }) => key === this.nameStore.key && this.nameStore.load());
  }

  async sections() {
    return this.report.sections;
  }

  async loadColumn() {}

  async loadLayout() {}

  /** @param {number} cell */
  async cellName(cell) {
    return this.report.cellNames[cell];
  }

  /** @param {Mask} cells */
  async barcodes(cells) {
    return csv([
      ["cell"],
      ...this.report.cellNames.filter((_, cell) => cells[cell]).map((name) => [name]),
    ]);
  }

  /** @param {number} index @param {GeneSample} sample */
  #band(index, sample) {
    return (this.#bands[index] ??= readBand(index, sample));
  }

  /** @param {number} gene @returns {Promise<Scaled>} */
  async geneValues(gene) {
    const { genes, geneSample: sample, shown } = this.report;
    const featured = genes.featured.find((each) => each.gene === gene);
    if (featured) return featured;
    const place = sample?.held.indexOf(gene) ?? -1;
    if (!sample || place < 0) {
      const symbol = genes.symbols[gene];
      throw new Problem(
        `This file does not hold ${symbol}. “cellsne report RUN --report-genes ${symbol}” adds it.`,
      );
    }
    const { starts, cells, levels, low, unit } = await this.#band(
      Math.floor(place / sample.bandGenes),
      sample,
    );
    const own = place % sample.bandGenes;
    const values = new Float32Array(shown).fill(NaN);
    for (const cell of sample.cells) values[cell] = 0;
    for (let at = starts[own]; at < starts[own + 1]; at++)
      values[cells[at]] = low[own] + levels[at] * unit[own];
    return { values, offset: 0, unit: 1 };
  }

  /** @param {Mask} cells @param {Mask} others @param {Task} task */
  async topGenes(cells, others, { signal }) {
    const sample = this.report.geneSample;
    if (!sample) throw new Problem("This file holds no genes to compare.");
    const [sides, counts] = [new Uint8Array(cells.length), [0, 0, 0]];
    for (const cell of sample.cells) counts[(sides[cell] = cells[cell] + 2 * others[cell])]++;
    const [, own, other] = counts;
    if (Math.min(own, other) < FEWEST_CELLS)
      throw new Problem("Too few cells have gene values, on one side or the other, to compare.");
    /** @type {GeneRow[]} */
    const rows = [];
    for (let index = 0; index < sample.bands; index++) {
      const band = await this.#band(index, sample);
      signal.throwIfAborted();
      rankSums(band, sample.levels, sides, [own, other]).forEach(
        ({ score, share, otherShare }, gene) => {
          if (score > 0)
            rows.push([
              sample.held[index * sample.bandGenes + gene],
              score,
              null,
              share,
              otherShare,
            ]);
        },
      );
    }
    const isSampled = sample.cells.length < this.report.cells;
    return {
      rows: rows.sort((a, b) => b[1] - a[1]).slice(0, TOP_GENES),
      note: isSampled ? `From a sample: ${whole(own)} cells against ${whole(other)}.` : "",
    };
  }
}
