// A map on a canvas, kept up to date with the scene's colours.

import { contextOf } from "../lib/dom.js";
import { groupsAndRest } from "../model/coloring.js";
import { shapeOf } from "../model/plane.js";
import { cornerOf, gridOf, homeCamera, zoomed } from "./camera.js";
import { groupLabels, panelLabels } from "./labels.js";
import { Painter } from "./painter.js";

/** @typedef {import("./painter.js").Picture} Picture */

export const INK = "#1c2430";
// While the map moves, about this many dots are drawn. The rest follow when it stops.
const MOVING_DOTS = 60_000;
const REST_MS = 150;
// More dots than this would hold the page up, so they are painted in slices, behind a sample.
const MOST_DOTS_AT_ONCE = 1_500_000;

/** Fires "drawn". Its canvas is `aria-busy` until all that was asked for is on it. */
export class MapView extends EventTarget {
  dotScale = 1;
  isLabeled = false;
  /** Pixels kept free above the map. */
  top = 0;
  /** @type {Grouping | null} */
  split = null;
  /** A path to draw over the map. @type {Point[]} */
  outline = [];
  /** @type {Painter | null} */
  #painter = null;
  #frame = 0;
  #timer = 0;
  #needs = { paint: false, isMoving: false };

  /** @param {HTMLCanvasElement} canvas @param {import("../model/scene.js").Scene} scene @param {Layout} layout */
  constructor(canvas, scene, layout) {
    super();
    this.canvas = canvas;
    this.scene = scene;
    this.layout = layout;
    this.camera = homeCamera(layout);
    scene.addEventListener("color", () => this.redraw());
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  /** @param {Layout} layout */
  show(layout) {
    this.layout = layout;
    this.camera = homeCamera(layout);
    this.redraw();
  }

  get panels() {
    return this.split ? groupsAndRest(this.scene.report, this.split) : [];
  }

  get grid() {
    return gridOf(
      this.layout,
      this.panels.length || 1,
      this.canvas.clientWidth,
      this.canvas.clientHeight,
      this.top,
    );
  }

  /** @param {number} right @param {number} down */
  pan(right, down) {
    const [{ unit }, { x, y }] = [this.grid, this.camera];
    this.#move({ x: x + right / unit, y: y + down / unit });
  }

  /** @param {number} right @param {number} down */
  turn(right, down) {
    this.#move({ yaw: this.camera.yaw + right / 150, pitch: this.camera.pitch + down / 150 });
  }

  /** @param {number} factor @param {Point} [point] Of the canvas. */
  zoom(factor, point) {
    const { grid } = this;
    const { count, mask } = this.scene.selection;
    /** @type {Point | undefined} */
    const about = point && [point[0] % grid.width, (point[1] - grid.top) % grid.height];
    this.#move(
      zoomed(this.layout, this.camera, grid, factor, { about, selected: count ? mask : undefined }),
    );
  }

  /** @param {Point} point */
  cellAt(point) {
    return this.#painter?.cellAt(point) ?? -1;
  }

  /** @param {Partial<import("./camera.js").Camera>} change */
  #move(change) {
    this.camera = { ...this.camera, ...change };
    this.#needs.isMoving = true;
    this.redraw();
  }

  redraw() {
    clearTimeout(this.#timer);
    this.#needs.paint = true;
    this.canvas.setAttribute("aria-busy", "true");
    this.redrawOverlay();
  }

  /** Leaves the dots as they are. */
  redrawOverlay() {
    if (this.#frame) return;
    this.#frame = requestAnimationFrame(() => {
      const { paint, isMoving } = this.#needs;
      [this.#frame, this.#needs] = [0, { paint: false, isMoving: false }];
      if (paint) this.#paint(isMoving);
      else this.#present();
    });
  }

  /** @param {number} most @returns {Picture} */
  picture(most = Infinity) {
    const { layout, camera, grid, split, dotScale } = this;
    const { coloring, column } = this.scene;
    const { extent, covered } = shapeOf(layout);
    const dots = layout.positions.length / layout.dims;
    const count = Math.min(dots, most);
    // The pixels that the cells cover at zoom 1.
    const area = covered * ((grid.unit * Math.max(...extent)) / extent[0]) ** 2;
    const fitting = 0.42 * Math.sqrt(area / count) * camera.zoom ** 0.75;
    const radius = Math.min(Math.max(fitting, count > 400_000 ? 0.55 : 0.7), 4.5) * dotScale;
    // A gene that has values in few cells gets larger dots there.
    const isSparse = !column.groups && column.isExpression && column.hasGaps;
    const valueRadius = isSparse ? Math.max(radius, 1.8 * dotScale) : radius;
    const isCrowded = !isSparse && dots / (this.panels.length || 1) > 2 * area * camera.zoom ** 2;
    return { layout, camera, grid, split, coloring, count, isCrowded, radius, valueRadius };
  }

  /** @param {boolean} isMoving */
  #paint(isMoving) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !height) return this.canvas.setAttribute("aria-busy", "false");
    const ratio = Math.min(devicePixelRatio, 2);
    const { image } = this.#painter ?? {};
    if (
      !this.#painter ||
      image?.width !== Math.round(width * ratio) ||
      image.height !== Math.round(height * ratio)
    ) {
      this.#painter = new Painter(width, height, ratio);
    }
    const whole = this.picture();
    const isSampled = isMoving || whole.count > MOST_DOTS_AT_ONCE;
    // Closer up, fewer of a sample's dots are in view.
    const first = isSampled
      ? this.picture(Math.round(MOVING_DOTS * Math.min(Math.max(this.camera.zoom, 1), 6)))
      : whole;
    Array.from(this.#painter.paint(first));
    this.#present(first.count === whole.count);
    if (first.count === whole.count) return;
    this.#timer = setTimeout(
      () => {
        const painter = new Painter(width, height, ratio);
        this.#finish(painter, painter.paint(whole));
      },
      isMoving ? REST_MS : 0,
    );
  }

  /** @param {Painter} painter @param {Generator} slices */
  #finish(painter, slices) {
    for (const start = performance.now(); performance.now() - start < 25;) {
      if (!slices.next().done) continue;
      this.#painter = painter;
      return this.#present(true);
    }
    this.#timer = setTimeout(() => this.#finish(painter, slices));
  }

  #present(isFinished = false) {
    if (!this.#painter) return;
    const { width, height } = this.#painter.image;
    if (this.canvas.width !== width || this.canvas.height !== height)
      Object.assign(this.canvas, { width, height });
    const context = contextOf(this.canvas);
    this.compose(context, this.#painter);
    if (this.outline.length) this.#drawOutline(context);
    if (isFinished) this.canvas.setAttribute("aria-busy", "false");
    this.dispatchEvent(new Event("drawn"));
  }

  /** @param {number} size */
  #font(size) {
    return `600 ${size}px ${getComputedStyle(this.canvas).fontFamily}`;
  }

  labels() {
    if (this.split)
      return panelLabels(
        this.grid,
        this.panels.map(({ name }) => name),
      );
    if (!this.isLabeled) return [];
    const { grouping, selection, column } = this.scene;
    const picked = selection.groupsOf(grouping);
    const showsAll = !column.groups || !picked.length || picked.length < selection.picks.length;
    const context = contextOf(this.canvas);
    return groupLabels(
      this.picture(),
      grouping,
      (group) => showsAll || picked.some(({ id }) => id === group.id),
      (text, size) => Object.assign(context, { font: this.#font(size) }).measureText(text).width,
    );
  }

  /** The dots, with the frames and words over them. @param {CanvasRenderingContext2D} context @param {Painter} painter */
  compose(context, { image, ratio }) {
    context.putImageData(image, 0, 0);
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    const { grid } = this;
    Object.assign(context, { lineWidth: 1, strokeStyle: "#e1e5eb" });
    this.panels.forEach((_, panel) =>
      context.strokeRect(...cornerOf(grid, panel), grid.width, grid.height),
    );
    Object.assign(context, {
      textAlign: "center",
      textBaseline: "middle",
      lineJoin: "round",
      lineWidth: 4.5,
      strokeStyle: "#fff",
      fillStyle: INK,
    });
    for (const { text, x, y, size } of this.labels()) {
      context.font = this.#font(size);
      context.strokeText(text, x, y);
      context.fillText(text, x, y);
    }
  }

  /** @param {CanvasRenderingContext2D} context */
  #drawOutline(context) {
    Object.assign(context, {
      lineWidth: 1.5,
      strokeStyle: INK,
      fillStyle: "#0072b222",
    }).beginPath();
    for (const point of this.outline) context.lineTo(...point);
    context.fill();
    context.stroke();
    const [x, y] = this.outline[this.outline.length - 1];
    context.strokeRect(x - 4, y - 4, 8, 8);
  }
}
