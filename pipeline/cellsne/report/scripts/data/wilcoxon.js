// Wilcoxon's rank-sum test on the rounded values that a file holds.

/**
 * Some genes' values that are not zero. Gene g has the entries from `starts[g]` to `starts[g + 1]`,
 * each with a cell and the value `low[g] + level * unit[g]`.
 * @typedef {{ starts: ArrayLike<number>, cells: ArrayLike<number>, levels: ArrayLike<number>, low: ArrayLike<number>, unit: ArrayLike<number> }} Band
 */

/**
 * For each gene, the z-score of side 1 against side 2, and the share of each side that expresses
 * it. As in Scanpy and `scipy.stats.ranksums`, ties share their mean rank and leave the variance be.
 * @param {Band} band
 * @param {number} levelCount
 * @param {ArrayLike<number>} sides Of each cell: 1, 2, or 0 for neither.
 * @param {[number, number]} sizes Of the two sides.
 */
export function rankSums({ starts, cells, levels, low, unit }, levelCount, sides, [own, others]) {
  const all = own + others;
  const spread = Math.sqrt((own * others * (all + 1)) / 12);
  const tally = new Int32Array(3 * levelCount);
  return Array.from(low, (lowest, gene) => {
    tally.fill(0);
    for (let at = starts[gene]; at < starts[gene + 1]; at++)
      tally[3 * levels[at] + sides[cells[at]]]++;
    let [seen, seenOwn, negative, negativeOwn, ranks] = [0, 0, 0, 0, 0];
    for (let level = 0; level < levelCount; level++) {
      const tied = tally[3 * level + 1] + tally[3 * level + 2];
      ranks += tally[3 * level + 1] * (seen + (tied + 1) / 2);
      seen += tied;
      seenOwn += tally[3 * level + 1];
      if (lowest + level * unit[gene] < 0) [negative, negativeOwn] = [seen, seenOwn];
    }
    // The zeros rank between the negative values and the positive.
    const zeros = all - seen;
    ranks += (seenOwn - negativeOwn) * zeros + (own - seenOwn) * (negative + (zeros + 1) / 2);
    const score = (ranks - (own * (all + 1)) / 2) / spread;
    return { score, share: seenOwn / own, otherShare: (seen - seenOwn) / others };
  });
}
