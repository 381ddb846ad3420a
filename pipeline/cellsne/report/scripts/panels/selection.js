// The selected cells: how many, what they are, their top genes, and what can be done with them.

import { byId, download, element, faint, find, table } from "../lib/dom.js";
import { cellCount, percent, whole } from "../lib/format.js";
import { cellsOf, countOf, crossTable, maskOf, sum } from "../lib/masks.js";
import { Problem } from "../lib/problem.js";
import { codeOf } from "../model/selection.js";
import { attempt } from "./alert.js";
import { geneTable } from "./markers.js";
import { ProgressBox } from "./progress.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

/** @param {Scene} scene */
function sizeText({ report: { weights, cells }, selection: { mask, count } }) {
  if (!weights) return `${whole(count)} of ${cellCount(cells)}`;
  const estimate = weights.reduce((total, weight, cell) => total + weight * mask[cell], 0);
  return `${whole(count)} drawn cells, which stand for about ${whole(estimate)}. Barcodes reach only the drawn cells, as does a name unless you select clusters in the legend. “cellsne view RUN” reaches all.`;
}

/** @param {Scene} scene */
async function showMakeUp(scene) {
  const { report, selection, source, names } = scene;
  const telling = scene.columns.filter(
    ({ key, onHover }) => onHover || key === report.sampleColumn,
  );
  const columns = [...new Set([names.clusters, ...telling])].flatMap((column) =>
    column.groups?.length ? [column] : [],
  );
  await Promise.all(columns.map((column) => source.loadColumn(column)));
  if (selection !== scene.selection) return;
  const tables = columns.map(({ name, groups, values }) => {
    const sizes = [...crossTable(report.weights, selection.mask, 2, values, groups.length)[1]];
    const largest = [...sizes.entries()]
      .filter(([, size]) => size)
      .sort((a, b) => b[1] - a[1])
      .slice(0, 3);
    return table(
      [name, "Share"],
      largest.map(([code, size]) => [groups[code]?.name ?? "no label", percent(size / sum(sizes))]),
    );
  });
  byId("make-up").replaceChildren(...tables);
}

/** @param {Scene} scene @param {Task} task */
async function topGenes(scene, task) {
  const [{ mask }, reference] = [scene.selection, scene.reference?.mask];
  const own = reference ? maskOf(mask.length, (cell) => mask[cell] && !reference[cell]) : mask;
  const others = maskOf(mask.length, (cell) => !mask[cell] && (!reference || reference[cell]));
  const shared = scene.selection.count - countOf(own);
  if (shared === scene.selection.count)
    throw new Problem("All these cells are among those to compare with.");
  const { rows, note } = await scene.source.topGenes(own, others, task);
  const title = `Top genes against ${reference ? `the other ${cellCount(countOf(others))}` : "the rest"}.`;
  const overlap = shared ? `Left out, as they are in both: ${cellCount(shared)}.` : "";
  return [
    faint([title, overlap, note].filter(Boolean).join(" ")),
    geneTable(scene, rows, reference ? "the others" : "the rest"),
  ];
}

/** The clusters that a name for the selection reaches in full. @param {Scene} scene */
function wholeClusters({ selection, names }) {
  const renamed = selection.groupsOf(names.column).map(({ id }) => id);
  const ofRenamed = Object.entries(names.ofClusters).flatMap(([cluster, name]) =>
    renamed.includes(name) ? Number(cluster) : [],
  );
  return [...selection.groupsOf(names.clusters).map(codeOf), ...ofRenamed];
}

/** The name is given as it is typed, so none is left in the box to be lost. @param {Scene} scene */
function buildNameBox(scene) {
  const box = find("selection-name", HTMLInputElement);
  /** @type {((typed: string) => void) | null} */
  let type = null;
  const reset = () => ([box.value, type] = ["", null]);
  scene.addEventListener("select", reset);
  scene.names.addEventListener("change", () => document.activeElement === box || reset());
  box.oninput = () =>
    (type ??= scene.names.typist(cellsOf(scene.selection.mask), wholeClusters(scene), "leave"))(
      box.value,
    );
  byId("name-selection").onsubmit = (event) => {
    event.preventDefault();
    scene.clearSelection();
    attempt(scene.colorBy(scene.names.column));
  };
}

/** @param {Scene} scene */
function buildMapping(scene) {
  const { source, report, names } = scene;
  const [button, progress] = [
    find("map-cells", HTMLButtonElement),
    new ProgressBox(byId("mapping")),
  ];
  const mapCells = report.server?.whyNoSubsets ? undefined : source.mapCells?.bind(source);
  button.hidden = !mapCells;
  if (mapCells) {
    button.onclick = () => {
      const { mask, count } = scene.selection;
      progress.start(`Mapping ${cellCount(count)}…`, async (task) => {
        const href = await mapCells(mask, task);
        location.assign(href);
        return [element("a", { href }, `The map of ${cellCount(count)}`)];
      });
    };
    return;
  }
  scene.follow(["select"], () => {
    const { selection } = scene;
    const numbers = selection.groupsOf(names.clusters).map(({ id }) => id);
    const subset =
      numbers.length === selection.picks.length ? `${names.clusters.key}=${numbers}` : "cells.csv";
    byId("subset-hint").textContent =
      report.server?.whyNoSubsets ??
      `To map them alone: cellsne run RUN --subset ${subset} --out NEW`;
  });
}

/** @param {Scene} scene */
export function buildSelection(scene) {
  const genes = new ProgressBox(byId("top-genes"));
  const saveBarcodes = async () =>
    download("cells.csv", await scene.source.barcodes(scene.selection.mask));
  byId("save-cells").onclick = () => attempt(saveBarcodes());
  byId("clear").onclick = () => scene.clearSelection();
  byId("compare").onclick = () => scene.select(scene.selection.only([]), scene.selection);
  byId("compare-rest").onclick = () => scene.select(scene.selection, null);
  buildNameBox(scene);
  buildMapping(scene);
  scene.follow(["select"], () => {
    const { selection, reference } = scene;
    const prompt = reference
      ? `Now select the cells to compare with those ${whole(reference.count)}.`
      : "Draw around cells with the lasso, or click a group in the legend.";
    byId("tab-selection").textContent = selection.count
      ? `Selection (${whole(selection.count)})`
      : "Selection";
    byId("selection-size").textContent = selection.count ? sizeText(scene) : prompt;
    byId("selection").hidden = !selection.count;
    byId("compare-rest").hidden = !reference;
    genes.clear();
    if (!selection.count) return;
    attempt(showMakeUp(scene));
    if (scene.genes.symbols.length)
      genes.start("Comparing genes…", (task) => topGenes(scene, task));
  });
}
