// The view as a picture, with its key.

import { contextOf, download, element, shape } from "../lib/dom.js";
import { shortened } from "../lib/format.js";
import { groupsAndRest } from "../model/coloring.js";
import { projectionOf } from "./camera.js";
import { cornersOf, Painter, passesOf } from "./painter.js";
import { INK } from "./view.js";

/** @typedef {import("./view.js").MapView} MapView */

// Editors cannot open many more circles. Beyond this the dots are an image, and the words stay text.
const MOST_CIRCLES = 200_000;

/** The size of the picture, and the boxes and texts of the key to the right of the map. @param {MapView} view */
function keyLayout({ scene, canvas }) {
  const { title, scale, entries } = scene.coloring.key;
  const [left, step, across, height] = [canvas.clientWidth + 10, 18, 230, canvas.clientHeight];
  const texts = [{ text: shortened(title, 32), x: left, y: 20 }];
  const boxes =
    scale?.colors.map((fill, at) => ({ x: left + 2.5 * at, y: 34, width: 3, height: 12, fill })) ??
    [];
  scale?.ends.forEach((text, at) => texts.push({ text, x: left + 130 * at, y: 62 }));
  const groups = scene.column.groups ? groupsAndRest(scene.report, scene.column) : [];
  /** @type {typeof entries} */
  const listed = [...groups.map(({ name, color }) => ({ text: name, color })), ...entries];
  const top = scale ? 88 : 44;
  const rows = Math.floor((height - top) / step);
  listed.forEach(({ text, color, isRing }, at) => {
    const [x, y] = [left + across * Math.floor(at / rows), top + step * (at % rows)];
    boxes.push({ x, y: y - 10, width: 11, height: 11, fill: color });
    if (isRing) boxes.push({ x: x + 2, y: y - 8, width: 7, height: 7, fill: "#fff" });
    texts.push({ text: shortened(text, 32), x: x + 17, y });
  });
  return { width: left + across * (Math.ceil(listed.length / rows) || 1), height, boxes, texts };
}

/** @param {MapView} view @param {number} ratio */
function painted(view, ratio) {
  const painter = new Painter(view.canvas.clientWidth, view.canvas.clientHeight, ratio);
  Array.from(painter.paint(view.picture()));
  return painter;
}

/** @param {MapView} view */
export function savePng(view) {
  const { width, height, boxes, texts } = keyLayout(view);
  // Fine enough for print, as far as browsers allow a canvas to be that wide.
  const ratio = Math.min(3, 16000 / width);
  const canvas = element("canvas", { width: width * ratio, height: height * ratio });
  const context = Object.assign(contextOf(canvas), { fillStyle: "#fff" });
  context.fillRect(0, 0, canvas.width, canvas.height);
  view.compose(context, painted(view, ratio));
  for (const box of boxes)
    Object.assign(context, { fillStyle: box.fill }).fillRect(box.x, box.y, box.width, box.height);
  Object.assign(context, {
    fillStyle: INK,
    font: "12px sans-serif",
    textAlign: "left",
    textBaseline: "alphabetic",
  });
  for (const { text, x, y } of texts) context.fillText(text, x, y);
  canvas.toBlob((blob) => blob && download("map.png", blob));
}

/** @param {import("./painter.js").Picture} picture */
function circles(picture) {
  const { layout, camera, grid, split, count } = picture;
  const [{ x, y, depth }, corners] = [projectionOf(layout, camera, grid), cornersOf(picture)];
  const cells = [...Array(count).keys()].filter(
    (cell) =>
      x.at(cell) >= 0 && x.at(cell) < grid.width && y.at(cell) >= 0 && y.at(cell) < grid.height,
  );
  if (layout.dims === 3) cells.sort((a, b) => depth.at(a) - depth.at(b));
  const group = shape("g", { id: "cells" });
  for (const { codes, colors, radius } of passesOf(picture)) {
    for (const cell of cells) {
      const [fill, [left, top]] = [
        colors[codes[cell]],
        corners[split ? split.values[cell] + 1 : 0],
      ];
      if (fill)
        group.append(
          shape("circle", {
            cx: (left + x.at(cell)).toFixed(1),
            cy: (top + y.at(cell)).toFixed(1),
            r: radius.toFixed(2),
            fill,
          }),
        );
    }
  }
  return group;
}

/** @param {MapView} view */
function bitmap(view) {
  const { image } = painted(view, 3);
  const canvas = element("canvas", { width: image.width, height: image.height });
  contextOf(canvas).putImageData(image, 0, 0);
  return shape("image", {
    id: "cells",
    href: canvas.toDataURL(),
    width: view.canvas.clientWidth,
    height: view.canvas.clientHeight,
  });
}

/** @param {MapView} view */
export function saveSvg(view) {
  const [{ width, height, boxes, texts }, picture] = [keyLayout(view), view.picture()];
  /** XML cannot hold control characters, even escaped. @param {{ text: string, x: number, y: number }} label */
  const write = ({ text, x, y }, style = {}) =>
    shape("text", { x, y, fill: INK, ...style }, text.replace(/\p{Cc}/gu, " "));
  const onMap = {
    "text-anchor": "middle",
    dy: "0.35em",
    "font-weight": 600,
    stroke: "#fff",
    "stroke-width": 3,
    "paint-order": "stroke",
  };
  const svg = shape(
    "svg",
    {
      width,
      height,
      viewBox: `0 0 ${width} ${height}`,
      "font-family": "sans-serif",
      "font-size": 12,
    },
    shape("rect", { width, height, fill: "#fff" }),
    picture.count > MOST_CIRCLES ? bitmap(view) : circles(picture),
    ...view.labels().map((label) => write(label, onMap)),
    ...boxes.map((box) => shape("rect", box)),
    ...texts.map((text) => write(text)),
  );
  download("map.svg", new XMLSerializer().serializeToString(svg));
}
