// Selecting the cells inside a path that the pointer or the keyboard draws.

import { boundsOf, clipped, simplified } from "../model/polygon.js";
import { cornerOf, toPlane } from "./camera.js";

/** @typedef {import("./view.js").MapView} MapView */

// In pixels. A smaller path is a click, or a slip of the hand.
const LEAST_SIZE = 6;

/** One for each panel that the path touches. @param {MapView} view @param {Point[]} path */
function picksOf({ layout, camera, grid, split, panels }, path) {
  // A tenth of a pixel is enough, and keeps the link short.
  const digits = Math.max(Math.ceil(Math.log10(grid.unit * camera.zoom)) + 1, 0);
  const [yaw, pitch] = [camera.yaw, camera.pitch].map((angle) => Number(angle.toFixed(digits)));
  return (split ? panels : [{ id: null }]).flatMap(({ id }, panel) => {
    const [left, top] = cornerOf(grid, panel);
    const own = clipped(
      simplified(path, 0.5).map(([x, y]) => [x - left, y - top]),
      grid.width,
      grid.height,
    );
    const points = own.map(
      (point) =>
        /** @type {Point} */ (toPlane(camera, grid, point).map((at) => Number(at.toFixed(digits)))),
    );
    return points.length < 3
      ? []
      : [{ layout, yaw, pitch, points, within: split ? { column: split, id } : undefined }];
  });
}

/** Fires "select" when it has selected cells. */
export class Lasso extends EventTarget {
  isOn = false;
  /** The keyboard's pen. @type {Point | null} */
  tip = null;
  /** @type {Point[]} */
  #path = [];
  #adds = false;

  /** @param {MapView} view */
  constructor(view) {
    super();
    this.view = view;
  }

  get isDrawing() {
    return this.#path.length > 0;
  }

  #show() {
    this.view.outline = this.tip ? [...this.#path, this.tip] : this.#path;
    this.view.redrawOverlay();
  }

  /** Shift at any moment of the stroke adds to the selection. @param {Point} point @param {boolean} isShifted */
  extend(point, isShifted) {
    this.#path.push(point);
    this.#adds ||= isShifted;
    this.#show();
  }

  /** @param {Point} point */
  moveTip(point) {
    this.tip = point;
    this.#show();
  }

  /** A path round no cells leaves the selection as it was. */
  close() {
    const [path, adds, { scene }] = [this.#path, this.#adds, this.view];
    this.drop();
    const { left, top, right, bottom } = boundsOf(path);
    if (Math.min(right - left, bottom - top) < LEAST_SIZE) return;
    const picks = picksOf(this.view, path);
    const selection = adds ? scene.selection.plus(picks) : scene.selection.only(picks);
    if (!selection.count) return;
    scene.select(selection);
    this.dispatchEvent(new Event("select"));
  }

  drop() {
    [this.#path, this.#adds, this.tip] = [[], false, null];
    this.#show();
  }
}
