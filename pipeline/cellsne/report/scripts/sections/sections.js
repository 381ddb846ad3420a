// The sections below the map, built from the parts that parts.py declares.

import { byId, element, faint, heading, table } from "../lib/dom.js";
import { MapView } from "../map/view.js";
import { geneButton } from "../panels/gene_box.js";
import { bars, boxes, plot } from "./charts.js";
import { dotPlots } from "./dot_plots.js";
import { film } from "./film.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

/** @param {string} title */
const titled = (title) => (title ? [heading(title)] : []);

/** @param {Card & { kind?: string }} part @param {...Node} contents */
function card({ kind = "", title, note }, ...contents) {
  return element(
    "figure",
    { className: `card ${kind.toLowerCase()}` },
    ...titled(title),
    ...contents,
    ...(note ? [faint(note)] : []),
  );
}

/** @param {Node} content */
const scrolling = (content) => element("div", { className: "scroll" }, content);

/** @param {string} text */
function copyable(text) {
  const [paragraph, button] = [
    element("p", {}, text),
    element("button", { className: "copy" }, "Copy"),
  ];
  button.onclick = async () => {
    getSelection()?.selectAllChildren(paragraph);
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected: now press Ctrl-C";
    }
  };
  return element("div", { className: "card text paste" }, paragraph, button);
}

/** @param {Scene} scene @param {Part} part @returns {HTMLElement} */
function build(scene, part) {
  switch (part.kind) {
    case "Text":
      return element(
        "div",
        { className: part.tone },
        ...titled(part.title),
        element("p", {}, part.text),
      );
    case "Bullets":
      return element(
        "div",
        { className: "card text" },
        ...titled(part.title),
        element("ul", {}, ...part.items.map((item) => element("li", {}, item))),
      );
    case "Table": {
      const rows = part.rows.map((row) =>
        row.map((cell) => (typeof cell === "string" ? cell : geneButton(scene, cell.gene))),
      );
      return card(part, scrolling(table(part.header, rows)));
    }
    case "Tile":
      return card(
        part,
        element("p", { className: "value" }, part.value),
        element("p", { className: "verdict" }, part.verdict),
      );
    case "Plot":
      return card(part, plot(part));
    case "Bars":
      return card(part, bars(part));
    case "Boxes":
      return card(part, scrolling(boxes(part)));
    case "SmallMap": {
      const canvas = element("canvas", { role: "img", ariaLabel: part.title || part.note });
      new MapView(canvas, scene, part.layout);
      return card(part, canvas, table([], part.rows));
    }
    case "Film":
      return card(part, ...film(scene, part));
    case "DotPlots":
      return dotPlots(scene);
    case "Paste":
      return copyable(part.text);
    case "Pairs":
      return element(
        "dl",
        { className: "card" },
        ...part.rows.map(([name, value]) =>
          element("div", {}, element("dt", {}, name), element("dd", {}, value)),
        ),
      );
    case "Row":
      return element(
        "div",
        { className: "grid", style: `--width: ${part.width}px` },
        ...part.parts.map((each) => build(scene, each)),
      );
    case "Folded":
      return element("details", {}, element("summary", {}, part.title), stack(scene, part.parts));
  }
}

/** @param {Scene} scene @param {Part[]} parts */
const stack = (scene, parts) =>
  element("div", { className: "stack" }, ...parts.map((part) => build(scene, part)));

/** @param {Scene} scene */
export async function buildSections(scene) {
  for (const { id, title, lead, nav, flag, folded, parts } of await scene.source.sections()) {
    const name = element("h2", {}, title);
    const body = [
      ...(lead ? [element("p", { className: "lead" }, lead)] : []),
      stack(scene, parts),
    ];
    const contents = folded
      ? [element("details", {}, element("summary", {}, name), ...body)]
      : [name, ...body];
    byId("sections").append(element("section", { id }, ...contents));
    if (nav) byId("nav").append(element("a", { href: `#${id}` }, nav));
    if (flag) byId("facts").append(" · ", element("a", { href: `#${id}` }, flag));
  }
}
