// Sets of cells. Plain loops, since a run may have millions of cells.

/** @param {Mask} mask */
export function countOf(mask) {
  let count = 0;
  for (let cell = 0; cell < mask.length; cell++) count += mask[cell];
  return count;
}

/** @param {number} length @param {(cell: number) => unknown} includes @returns {Mask} */
export function maskOf(length, includes) {
  const mask = new Uint8Array(length);
  for (let cell = 0; cell < length; cell++) if (includes(cell)) mask[cell] = 1;
  return mask;
}

/** @param {Mask} mask */
export function cellsOf(mask) {
  const cells = new Int32Array(countOf(mask));
  for (let cell = 0, at = 0; cell < mask.length; cell++) if (mask[cell]) cells[at++] = cell;
  return cells;
}

/** Eight cells a byte, the first in the lowest bit. @param {Mask} mask */
export function bitsOf(mask) {
  const bits = new Uint8Array(Math.ceil(mask.length / 8));
  for (let cell = 0; cell < mask.length; cell++) bits[cell >> 3] |= mask[cell] << (cell & 7);
  return bits;
}

/**
 * How many of the run's cells have each pair of codes. A code of -1 is counted last.
 * @param {Float32Array | null} weights
 * @param {Numbers} rows @param {number} rowCount
 * @param {Numbers} columns @param {number} columnCount
 */
export function crossTable(weights, rows, rowCount, columns, columnCount) {
  const counts = Array.from({ length: rowCount + 1 }, () => new Float64Array(columnCount + 1));
  for (let cell = 0; cell < rows.length; cell++) {
    const row = counts[rows[cell] < 0 ? rowCount : rows[cell]];
    row[columns[cell] < 0 ? columnCount : columns[cell]] += weights ? weights[cell] : 1;
  }
  return counts;
}

/** @param {Iterable<number>} values */
export const sum = (values) => [...values].reduce((total, value) => total + value, 0);
