// The dot plots of groups by their marker genes.

import { element, shape } from "../lib/dom.js";
import { percent, rounded, shortened } from "../lib/format.js";
import { showGene } from "../panels/gene_box.js";
import { groupTitles } from "../panels/markers.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

const [STEP, LEFT, TOP] = [19, 170, 70];

/** @param {number} share */
const radiusOf = (share) => 8.5 * Math.sqrt(share);

/** @param {Scene} scene @param {MarkerSet} set */
function dotPlot(scene, set) {
  const { genes, means, shares } = set;
  const [{ ramp }, names] = [scene.report, groupTitles(scene, set)];
  const [width, height] = [LEFT + STEP * genes.length + 50, TOP + STEP * means.length];
  const columns = genes.map((gene, at) => {
    const [x, symbol, own] = [
      LEFT + STEP * (at + 0.5),
      scene.genes.symbols[gene],
      means.map((row) => row[at]),
    ];
    const [low, high] = [Math.min(0, ...own), Math.max(...own)];
    const dots = own.map((mean, group) => {
      const fill = ramp[Math.round(((mean - low) / (high - low || 1)) * (ramp.length - 1))];
      const title = `${symbol} in ${names[group]}: ${percent(shares[group][at])} of cells, mean ${rounded(mean)}`;
      return shape(
        "circle",
        { cx: x, cy: TOP + STEP * (group + 0.5), r: radiusOf(shares[group][at]), fill },
        shape("title", {}, title),
      );
    });
    const name = shape(
      "text",
      { transform: `translate(${x + 3} ${TOP - 5}) rotate(-55)` },
      shortened(symbol, 11),
    );
    const column = shape("g", { tabindex: 0, role: "button", "aria-label": symbol }, name, ...dots);
    column.onclick = () => showGene(scene, gene);
    column.addEventListener("keydown", ({ key }) => key === "Enter" && showGene(scene, gene));
    return column;
  });
  const rows = means.map((_, group) =>
    shape(
      "text",
      { x: LEFT - 6, y: TOP + STEP * (group + 0.5) + 4, "text-anchor": "end" },
      shortened(names[group], 24),
    ),
  );
  return shape(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, style: `width: ${width}px`, "aria-label": "Dot plot" },
    ...rows,
    ...columns,
  );
}

/** @param {Report} report */
function dotKey({ ramp }) {
  const sizes = [0.1, 0.5, 1].flatMap((share) => {
    const size = `${2 * radiusOf(share)}px`;
    return [
      element("span", {
        className: "swatch",
        style: `width: ${size}; height: ${size}; background: var(--faint)`,
      }),
      percent(share),
    ];
  });
  const colors = element("span", {
    className: "ramp",
    style: `width: 100px; background: linear-gradient(90deg, ${ramp})`,
  });
  return element(
    "div",
    { className: "row dot-key faint" },
    element("span", { className: "entry" }, "Cells with the gene:", ...sizes),
    element("span", { className: "entry" }, "Mean of the group: lowest", colors, "highest"),
  );
}

/** @param {Scene} scene */
export function dotPlots(scene) {
  const card = element("div", { id: "dot-plots", className: "card" });
  const show = () =>
    card.replaceChildren(
      ...scene.report.markers.map((set) => dotPlot(scene, set)),
      dotKey(scene.report),
    );
  let timer = 0;
  // Thousands of dots are too many to make again at each letter of a name.
  scene.names.addEventListener("change", () => {
    clearTimeout(timer);
    timer = setTimeout(show, 400);
  });
  show();
  return card;
}
