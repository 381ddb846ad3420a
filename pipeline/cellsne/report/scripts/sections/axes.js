// The ticks and the scale of a chart's axis.

import { compact } from "../lib/format.js";

/** @param {number} low @param {number} high */
function evenTicks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * ([1, 2, 5].find((factor) => (high - low) / (factor * power) <= 6) ?? 10);
  const first = Math.ceil(low / step);
  // Adding zero turns -0 into 0.
  return Array.from(
    { length: Math.floor(high / step) - first + 1 },
    (_, index) => (first + index) * step + 0,
  );
}

/** @param {number} low @param {number} high */
function logTicks(low, high) {
  const decades = Math.log10(high / low);
  if (decades < 0.8) return evenTicks(low, high);
  const ticks = [];
  for (
    let power = Math.floor(Math.log10(low));
    10 ** power <= high;
    power += Math.ceil(decades / 6)
  ) {
    ticks.push(...(decades > 2.2 ? [1] : [1, 2, 5]).map((factor) => factor * 10 ** power));
  }
  return ticks.filter((tick) => tick >= low && tick <= high);
}

/** @param {number} value */
export const tickName = (value) =>
  value && Math.abs(value) < 1e-3 ? value.toExponential(0) : compact(value);

/**
 * The ticks of an axis that holds `values`, and where between `from` and `to` a value falls.
 * @param {boolean} isLog @param {number[]} values @param {number} from @param {number} to
 */
export function axisOf(isLog, values, from, to) {
  let [low, high] = values.length
    ? [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))]
    : [1, 1];
  if (low === high) [low, high] = isLog ? [low / 2, high * 2] : [low - 1, high + 1];
  const warp = isLog ? Math.log : Number;
  /** @param {number} value */
  const place = (value) =>
    Number(
      (from + ((to - from) * (warp(value) - warp(low))) / (warp(high) - warp(low))).toFixed(1),
    );
  return { ticks: (isLog ? logTicks : evenTicks)(low, high), place };
}
