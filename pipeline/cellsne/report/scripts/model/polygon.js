// The geometry of a lasso.

const STRIPS = 256;

/** @param {Point[]} points */
export function boundsOf(points) {
  const [xs, ys] = [points.map(([x]) => x), points.map(([, y]) => y)];
  return {
    left: Math.min(...xs),
    top: Math.min(...ys),
    right: Math.max(...xs),
    bottom: Math.max(...ys),
  };
}

/**
 * A test of whether the path winds round a point. Its cost hardly grows with the path's length,
 * since a point is compared only with the edges in its own horizontal strip.
 * @param {Point[]} points
 */
export function insideTest(points) {
  const { left, top, right, bottom } = boundsOf(points);
  /** @param {number} y */
  const stripOf = (y) =>
    Math.min(Math.floor(((y - top) / (bottom - top || 1)) * STRIPS), STRIPS - 1);
  /** @type {number[][]} */
  const strips = Array.from({ length: STRIPS }, () => []);
  points.forEach(([x, y], at) => {
    const [toX, toY] = points[(at + 1) % points.length];
    for (let strip = stripOf(Math.min(y, toY)); strip <= stripOf(Math.max(y, toY)); strip++)
      strips[strip].push(x, y, toX, toY);
  });
  /** @param {number} x @param {number} y */
  return (x, y) => {
    if (!(x >= left && x <= right && y >= top && y <= bottom)) return false;
    const edges = strips[stripOf(y)];
    let winding = 0;
    for (let at = 0; at < edges.length; at += 4) {
      const fromY = edges[at + 1];
      const toY = edges[at + 3];
      if (fromY <= y === toY <= y) continue;
      const crossing = edges[at] + ((y - fromY) / (toY - fromY)) * (edges[at + 2] - edges[at]);
      if (crossing > x) winding += toY > fromY ? 1 : -1;
    }
    return winding !== 0;
  };
}

/**
 * The path without the points that lie within `tolerance` of the rest (Douglas and Peucker).
 * @param {Point[]} points @param {number} tolerance
 * @returns {Point[]}
 */
export function simplified(points, tolerance) {
  if (points.length < 3) return points;
  const [[x0, y0], [x1, y1]] = [points[0], points[points.length - 1]];
  const gaps = points.map(([x, y]) => {
    const along =
      ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2 || 1);
    const share = Math.min(Math.max(along, 0), 1);
    return Math.hypot(x - x0 - share * (x1 - x0), y - y0 - share * (y1 - y0));
  });
  const farthest = gaps.indexOf(Math.max(...gaps));
  if (gaps[farthest] <= tolerance) return [points[0], points[points.length - 1]];
  return [
    ...simplified(points.slice(0, farthest + 1), tolerance).slice(0, -1),
    ...simplified(points.slice(farthest), tolerance),
  ];
}

/**
 * The part of a polygon within a box that has one corner at the origin (Sutherland and Hodgman).
 * @param {Point[]} points @param {number} width @param {number} height
 */
export function clipped(points, width, height) {
  /** @type {((point: Point) => number)[]} */
  const depths = [([x]) => x, ([x]) => width - x, ([, y]) => y, ([, y]) => height - y];
  return depths.reduce(
    (path, depth) =>
      path.flatMap((from, at) => {
        const to = path[(at + 1) % path.length];
        const kept = depth(from) >= 0 ? [from] : [];
        const share = depth(from) / (depth(from) - depth(to));
        if (depth(from) >= 0 !== depth(to) >= 0)
          kept.push([from[0] + share * (to[0] - from[0]), from[1] + share * (to[1] - from[1])]);
        return kept;
      }),
    points,
  );
}
