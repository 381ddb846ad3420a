// Where each dot of a layout falls on a canvas, which may be split into panels.

import { planeOf, shapeOf } from "../model/plane.js";

/** @typedef {{ zoom: number, x: number, y: number, yaw: number, pitch: number }} Camera */

/**
 * @typedef {object} Grid
 * @property {number} columns
 * @property {number} top
 * @property {number} width Of a panel.
 * @property {number} height
 * @property {number} unit The pixels that the map's width takes at zoom 1.
 */

const [LEAST_ZOOM, MOST_ZOOM] = [0.5, 1e5];
// In pixels. Zooming in on a place with no cell this near zooms in on the nearest cell instead.
const NEAR = 60;

/** @param {Layout} layout @returns {Camera} */
export function homeCamera({ dims }) {
  return { zoom: 1, x: 0, y: 0, yaw: dims === 3 ? 0.5 : 0, pitch: dims === 3 ? 0.3 : 0 };
}

/**
 * The arrangement of panels that gives the map most room.
 * @param {Layout} layout @param {number} panels @param {number} width @param {number} height @param {number} top
 * @returns {Grid}
 */
export function gridOf(layout, panels, width, height, top) {
  const { extent } = shapeOf(layout);
  const grids = Array.from({ length: panels }, (_, at) => {
    const size = { width: width / (at + 1), height: (height - top) / Math.ceil(panels / (at + 1)) };
    return {
      columns: at + 1,
      top,
      ...size,
      unit: 0.9 * Math.min(size.width, (size.height * extent[0]) / extent[1]),
    };
  });
  return grids.reduce((best, grid) => (grid.unit > best.unit ? grid : best));
}

/** @param {Grid} grid @param {number} panel @returns {Point} */
export const cornerOf = ({ columns, top, width, height }, panel) => [
  width * (panel % columns),
  top + height * Math.floor(panel / columns),
];

/** Each dot's pixels from the corner of its panel. @param {Layout} layout @param {Camera} camera @param {Grid} grid */
export function projectionOf(layout, camera, { width, height, unit }) {
  const { x, y, depth } = planeOf(layout, camera.yaw, camera.pitch);
  const scale = camera.zoom * unit;
  return {
    x: x.scaled(scale, width / 2 + camera.x * unit),
    y: y.scaled(scale, height / 2 + camera.y * unit),
    depth,
  };
}

/** From a panel's pixels to the layout's plane. @param {Camera} camera @param {Grid} grid @param {Point} point @returns {Point} */
export function toPlane(camera, { width, height, unit }, [x, y]) {
  return [
    ((x - width / 2) / unit - camera.x) / camera.zoom,
    ((y - height / 2) / unit - camera.y) / camera.zoom,
  ];
}

/**
 * Where some of the dots in view are.
 * @param {Layout} layout @param {Camera} camera @param {Grid} grid @param {Mask} [among]
 */
export function dotsInView(layout, camera, grid, among) {
  const { x, y } = projectionOf(layout, camera, grid);
  /** @type {Point[]} */
  const found = [];
  const count = layout.positions.length / layout.dims;
  for (let dot = 0; dot < count && found.length < (dot < 300_000 ? 3000 : 20); dot++) {
    const right = x.at(dot);
    const down = y.at(dot);
    if (
      right >= 0 &&
      right < grid.width &&
      down >= 0 &&
      down < grid.height &&
      (!among || among[dot])
    )
      found.push([right, down]);
  }
  return found;
}

/** @param {Point} a @param {Point} b */
const gap = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

/** @param {Point[]} points @param {(point: Point) => number} cost */
function cheapest(points, cost) {
  const costs = points.map(cost);
  return points[costs.indexOf(Math.min(...costs))];
}

/** A point among many others, and near `wanted`. @param {Point[]} points @param {Point} [wanted] */
export function crowdedPoint(points, wanted) {
  const some = points.slice(0, 150);
  const rank = Math.floor(some.length / (wanted ? 12 : 3));
  return cheapest(
    some,
    (point) =>
      4 * Float64Array.from(some, (other) => gap(point, other)).sort()[rank] +
      (wanted ? gap(point, wanted) : 0),
  );
}

/**
 * The camera after zooming about a point of a panel. Zooming in always keeps cells in view: with
 * no point given it heads for a crowd of them, and for the selected ones if some are in view.
 * @param {Layout} layout @param {Camera} camera @param {Grid} grid @param {number} factor
 * @param {{ about?: Point, selected?: Mask }} aim
 * @returns {Camera}
 */
export function zoomed(layout, camera, grid, factor, { about, selected }) {
  const zoom = Math.min(Math.max(camera.zoom * factor, LEAST_ZOOM), MOST_ZOOM);
  /** @type {Point} */
  const middle = [grid.width / 2, grid.height / 2];
  /** @param {Point} from @param {Point} to @returns {Camera} */
  const moving = (from, to = from) => {
    const [x, y] = toPlane(camera, grid, from);
    return {
      ...camera,
      zoom,
      x: (to[0] - middle[0]) / grid.unit - zoom * x,
      y: (to[1] - middle[1]) / grid.unit - zoom * y,
    };
  };
  if (factor <= 1) return moving(about ?? middle);
  const chosen = selected && !about ? dotsInView(layout, camera, grid, selected) : [];
  const dots = chosen.length ? chosen : dotsInView(layout, camera, grid);
  if (!dots.length) {
    const { x, y } = projectionOf(layout, camera, grid);
    const count = Math.min(layout.positions.length / layout.dims, 3000);
    const all = Array.from(
      { length: count },
      (_, dot) => /** @type {Point} */ ([x.at(dot), y.at(dot)]),
    );
    return moving(
      cheapest(all, (dot) => gap(dot, middle)),
      middle,
    );
  }
  if (!about) return moving(crowdedPoint(dots, middle), middle);
  const nearest = cheapest(dots, (dot) => gap(dot, about));
  const [x, y] = about.map((at, axis) => at + factor * (nearest[axis] - at));
  const staysNear =
    gap([x, y], about) < NEAR && x > 4 && x < grid.width - 4 && y > 4 && y < grid.height - 4;
  return moving(staysNear ? about : nearest);
}
