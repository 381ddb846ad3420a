// The colours of the reader's names, as results/colors.py gives them once they are stored.

const SPARE = 24;

/** @param {string} text */
function crc32(text) {
  let sum = -1;
  for (const byte of new TextEncoder().encode(text)) {
    sum ^= byte;
    for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (0xedb88320 & -(sum & 1));
  }
  return ~sum >>> 0;
}

/**
 * A name takes the colour of the first cluster that it mostly covers, or else a spare one. So
 * further names leave it as it is.
 * @param {string[]} names
 * @param {string[]} ofClusters For each cluster, the name that most of its cells have, or "".
 * @param {string[]} palette
 */
export function nameColors(names, ofClusters, palette) {
  const [count, spare, taken] = [ofClusters.length, Math.max(SPARE, names.length), new Set()];
  return names.map((name) => {
    let place = ofClusters.includes(name)
      ? ofClusters.indexOf(name)
      : count + (crc32(name) % spare);
    while (taken.has(place)) place = count + ((place - count + 1) % spare);
    taken.add(place);
    return palette[place % palette.length];
  });
}
