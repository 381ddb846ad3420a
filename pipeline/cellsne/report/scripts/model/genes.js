// From what the reader types to genes, and from genes to a column to colour by.

import { naturalOrder } from "../lib/format.js";
import { Problem } from "../lib/problem.js";

/** @param {string} name */
const plain = (name) => name.toLowerCase().replace(/^(ens[a-z]*\d+)\.\d+$/, "$1");

export class GeneNames {
  /** @param {string[]} symbols @param {string[][]} aliases Each has a name for every gene. */
  constructor(symbols, aliases) {
    this.symbols = symbols;
    this.spellings = [symbols, ...aliases];
  }

  /**
   * The gene, or -1. An exact spelling wins, since some genes differ only in case.
   * @param {string} typed
   */
  find(typed) {
    const wanted = plain(typed);
    /** @type {((name: string) => boolean)[]} */
    const tests = [(name) => name === typed, (name) => plain(name) === wanted];
    for (const matches of tests) {
      for (const names of this.spellings) {
        const gene = names.findIndex(matches);
        if (gene >= 0) return gene;
      }
    }
    return -1;
  }

  /** A name that finds this gene, and not another with the same symbol. @param {number} gene */
  key(gene) {
    return (
      this.spellings.map((names) => names[gene]).find((name) => this.find(name) === gene) ??
      this.symbols[gene]
    );
  }

  /**
   * Symbols that begin with the text. Those that leave its number whole come first, so that "cd3"
   * gives CD3D before CD33 and CD300A; then the shortest.
   * @param {string} typed @param {number} most
   */
  suggest(typed, most) {
    const start = typed.toLowerCase();
    /** @param {string} name */
    const splitsNumber = (name) => Number(/^\d\d/.test(name.slice(start.length - 1)));
    return [...new Set(this.symbols.filter((name) => name.toLowerCase().startsWith(start)))]
      .sort(
        (a, b) => splitsNumber(a) - splitsNumber(b) || a.length - b.length || naturalOrder(a, b),
      )
      .slice(0, most);
  }

  /** The genes of a list. A name with spaces, such as an antibody's, stays whole. @param {string} text */
  parse(text) {
    const parts = (this.find(text.trim()) >= 0 ? [text] : text.split(/[,;]/)).map((part) =>
      part.trim(),
    );
    const words = parts
      .flatMap((part) => (this.find(part) >= 0 ? [part] : part.split(/\s+/)))
      .filter(Boolean);
    if (!words.length) throw new Problem("Type a gene, or several for their mean.");
    const genes = words.map((word) => {
      const gene = this.find(word);
      if (gene >= 0) return gene;
      const near = this.suggest(word, 4);
      throw new Problem(
        `No gene is called “${word}”.${near.length ? ` Try ${near.join(", ")}.` : ""}`,
      );
    });
    return [...new Set(genes)];
  }
}

/** @param {Scaled[]} genes @returns {Scaled} */
function meanOf(genes) {
  if (genes.length === 1) return genes[0];
  const mean = new Float32Array(genes[0].values.length);
  for (const { values, offset, unit } of genes) {
    for (let cell = 0; cell < mean.length; cell++)
      mean[cell] += (offset + unit * values[cell]) / genes.length;
  }
  return { values: mean, offset: 0, unit: 1 };
}

/**
 * A colour scale from zero, or from below if values are signed, that a few cells do not stretch.
 * @param {Scaled} gene
 * @returns {Pick<Measure, "range" | "extent" | "hasGaps">}
 */
export function expressionScale({ values, offset, unit }) {
  const sample = new Float32Array(20_000);
  let [least, most, count, hasGaps] = [0, 0, 0, false];
  for (let cell = 0; cell < values.length; cell++) {
    const value = offset + unit * values[cell];
    if (value > most) most = value;
    else if (value < least) least = value;
    else if (Number.isNaN(value)) hasGaps = true;
    if (value && count < sample.length) sample[count++] = value;
  }
  const high = sample.subarray(0, count).sort()[Math.floor(0.995 * count)];
  const top = count < 200 ? most : high;
  return { range: [least, top > least ? top : least + 1], extent: [least, most], hasGaps };
}

/**
 * A column of one gene, or of the mean of several.
 * @param {Source} source @param {GeneNames} names @param {number[]} genes
 * @returns {Promise<Measure>}
 */
export async function geneColumn(source, names, genes) {
  const { values, offset, unit } = meanOf(
    await Promise.all(genes.map((gene) => source.geneValues(gene))),
  );
  const symbols = genes.map((gene) => names.symbols[gene]).join(", ");
  const { featured, expression } = source.report.genes;
  const role = genes.length === 1 && featured.find(({ gene }) => gene === genes[0])?.note;
  return {
    key: genes.map((gene) => names.key(gene)).join(","),
    name: genes.length > 1 ? `Mean of ${symbols}` : symbols,
    note: role ? `${role} ${expression}` : expression,
    isExpression: true,
    values,
    offset,
    unit,
    ...expressionScale({ values, offset, unit }),
  };
}
