// A layout seen from some direction: centred, one unit wide, and with y pointing down.

/** @type {WeakMap<Float32Array, { center: number[], extent: number[], covered: number }>} */
const measured = new WeakMap();

/**
 * The share that the cells cover of a square round them. Wide gaps leave the cells little room.
 * @param {Layout} layout @param {number[]} low @param {number} side
 */
function coveredShare({ positions, dims }, low, side) {
  const count = Math.min(positions.length / dims, 20_000);
  const bins = Math.min(Math.max(Math.sqrt(count) / 2, 2), 60);
  /** @param {number} cell @param {number} axis */
  const square = (cell, axis) =>
    Math.floor(((positions[cell * dims + axis] - low[axis]) / side) * bins);
  return (
    new Set(Array.from({ length: count }, (_, cell) => 64 * square(cell, 0) + square(cell, 1)))
      .size /
    bins ** 2
  );
}

/** @param {Layout} layout */
export function shapeOf(layout) {
  const { positions, dims } = layout;
  const known = measured.get(positions);
  if (known) return known;
  const [low, center, extent] = [0, 1, 2].map(() => [0, 0, 0]);
  for (let axis = 0; axis < dims; axis++) {
    let least = Infinity;
    let most = -Infinity;
    for (let at = axis; at < positions.length; at += dims) {
      if (positions[at] < least) least = positions[at];
      if (positions[at] > most) most = positions[at];
    }
    [low[axis], center[axis], extent[axis]] = [least, (least + most) / 2, most - least || 1e-30];
  }
  if (dims === 3) extent.fill(1.1 * Math.max(...extent));
  const shape = { center, extent, covered: coveredShare(layout, low, Math.max(...extent)) };
  measured.set(positions, shape);
  return shape;
}

/** One coordinate of every dot of a layout, as a linear function of its position. */
export class Axis {
  /** @param {Layout} layout @param {number[]} weights @param {number} shift */
  constructor(layout, weights, shift) {
    this.layout = layout;
    this.weights = weights;
    this.shift = shift;
  }

  /** @param {number} dot */
  at(dot) {
    const { positions, dims } = this.layout;
    const flat =
      this.shift +
      this.weights[0] * positions[dot * dims] +
      this.weights[1] * positions[dot * dims + 1];
    return dims === 3 ? flat + this.weights[2] * positions[dot * dims + 2] : flat;
  }

  /** @param {number} factor @param {number} shift */
  scaled(factor, shift) {
    return new Axis(
      this.layout,
      this.weights.map((weight) => weight * factor),
      this.shift * factor + shift,
    );
  }
}

/** @param {Layout} layout @param {number} yaw @param {number} pitch */
export function planeOf(layout, yaw, pitch) {
  const { center, extent } = shapeOf(layout);
  const [cosYaw, sinYaw, cosPitch, sinPitch] = [
    Math.cos(yaw),
    Math.sin(yaw),
    Math.cos(pitch),
    Math.sin(pitch),
  ];
  /** @param {number[]} weights */
  const axis = (...weights) => {
    const middle = weights.reduce((total, weight, at) => total + weight * center[at], 0);
    return new Axis(layout, weights, -middle).scaled(1 / extent[0], 0);
  };
  return {
    x: axis(cosYaw, 0, sinYaw),
    y: axis(-sinYaw * sinPitch, -cosPitch, cosYaw * sinPitch),
    depth: axis(-sinYaw * cosPitch, sinPitch, cosYaw * cosPitch),
  };
}
