// The large map, with its buttons, its key and its tooltip.

import { byId, element, find, swatch } from "../lib/dom.js";
import { explain } from "../lib/problem.js";
import { listenToKeys, listenToPointer, middleOf } from "../map/gestures.js";
import { Lasso } from "../map/lasso.js";
import { savePng, saveSvg } from "../map/saving.js";
import { MapView } from "../map/view.js";
import { describeValue } from "../model/coloring.js";
import { openTab } from "./tabs.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

/** It lies on the map, so that it is there whichever tab is open. @param {Scene} scene */
function showKey({ coloring }) {
  const { title, scale, entries } = coloring.key;
  const lines = entries.map(({ color, text, isRing }) => {
    const mark = isRing
      ? element("span", { className: "swatch", style: `border: 2px solid ${color}` })
      : swatch(color);
    return element("p", { className: "entry" }, mark, text);
  });
  const ramp = scale && [
    element("p", { className: "title" }, title),
    element("div", {
      className: "ramp",
      style: `background: linear-gradient(90deg, ${scale.colors})`,
    }),
    element("div", { className: "ends" }, ...scale.ends.map((end) => element("span", {}, end))),
  ];
  byId("key").replaceChildren(...(ramp ?? []), ...lines);
}

/** @param {Scene} scene @param {MapView} view @returns {import("../map/gestures.js").Hover} */
function tooltipOf(scene, view) {
  const tooltip = byId("tooltip");
  let hovered = -1;
  /** @param {number} cell @param {Point} point */
  const show = async (cell, point) => {
    const columns = [
      ...new Set([
        scene.column,
        ...scene.columns.filter(({ onHover, groups }) => onHover && groups?.length !== 0),
      ]),
    ];
    const [name] = await Promise.all([
      scene.source.cellName(cell),
      ...columns.map((column) => scene.source.loadColumn(column)),
    ]);
    if (cell !== hovered) return;
    const lines = [
      name,
      ...columns.map((column) => `${column.name}: ${describeValue(column, cell)}`),
    ];
    tooltip.replaceChildren(...lines.map((line) => element("p", {}, line)));
    tooltip.hidden = false;
    /** @param {number} at @param {number} size @param {number} room */
    const beside = (at, size, room) =>
      `${Math.max(0, at + 14 + size > room ? at - 14 - size : at + 14)}px`;
    tooltip.style.left = beside(point[0], tooltip.offsetWidth, view.canvas.clientWidth);
    tooltip.style.top = beside(point[1], tooltip.offsetHeight, view.canvas.clientHeight);
  };
  return (point) => {
    const cell = point ? view.cellAt(point) : -1;
    if (cell === hovered) return;
    hovered = cell;
    if (point && cell >= 0) show(cell, point).catch(explain);
    else tooltip.hidden = true;
  };
}

/** @param {Lasso} lasso @param {boolean} isOn */
function switchLasso(lasso, isOn, byKeyboard = false) {
  const { canvas, layout } = lasso.view;
  lasso.isOn = isOn;
  lasso.drop();
  byId("lasso").setAttribute("aria-pressed", String(isOn));
  canvas.classList.toggle("lassoing", isOn);
  const drag = layout.dims === 3 ? "Drag to rotate, shift-drag to pan" : "Drag to pan";
  const draw = byKeyboard
    ? "Arrows move, faster with Shift; Space sets a corner, Enter closes"
    : "Draw around cells; hold Shift to add";
  byId("hint").textContent = isOn ? `${draw}; Escape clears` : `${drag}, scroll or pinch to zoom`;
  if (!isOn || !byKeyboard) return;
  canvas.focus();
  lasso.moveTip(middleOf(canvas));
}

/** @param {Scene} scene */
export function buildMainMap(scene) {
  const view = Object.assign(new MapView(find("map", HTMLCanvasElement), scene, scene.layout), {
    isLabeled: true,
    top: 46,
  });
  const [lasso, hover] = [new Lasso(view), tooltipOf(scene, view)];
  listenToPointer(view, lasso, hover);
  listenToKeys(view, lasso, hover);
  lasso.addEventListener("select", () => openTab("selection"));
  scene.follow(["color"], () => showKey(scene));
  scene.follow(["layout"], () => {
    view.show(scene.layout);
    switchLasso(lasso, lasso.isOn);
  });
  scene.follow(["split"], () => Object.assign(view, { split: scene.split }).redraw());

  const [size, labels] = [find("size", HTMLInputElement), find("labels", HTMLInputElement)];
  size.oninput = () => Object.assign(view, { dotScale: 2 ** size.valueAsNumber }).redraw();
  labels.onchange = () => Object.assign(view, { isLabeled: labels.checked }).redrawOverlay();
  byId("zoom-in").onclick = () => view.zoom(1.5);
  byId("zoom-out").onclick = () => view.zoom(1 / 1.5);
  byId("reset").onclick = () => view.show(scene.layout);
  byId("lasso").onclick = ({ detail: clicks }) => switchLasso(lasso, !lasso.isOn, !clicks);
  byId("save-png").onclick = () => savePng(view);
  byId("save-svg").onclick = () => saveSvg(view);
  // Wherever the focus is. Only an open list of suggestions keeps the key to itself.
  addEventListener("keydown", ({ key, defaultPrevented }) => {
    if (key !== "Escape" || defaultPrevented) return;
    if (lasso.isDrawing) lasso.drop();
    else scene.clearSelection();
  });
  return view;
}
