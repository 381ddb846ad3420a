// Each group's table of marker genes.

import { byId, faint, find, table } from "../lib/dom.js";
import { percent } from "../lib/format.js";
import { geneButton } from "./gene_box.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

/** @param {Scene} scene @param {GeneRow[]} rows @param {string} others What the cells are compared with. */
export function geneTable(scene, rows, others) {
  const hasFolds = rows.some(([, , fold]) => fold !== null);
  const cells = rows.map(([gene, score, fold, share, otherShare]) => [
    geneButton(scene, gene),
    score.toFixed(1),
    ...(hasFolds ? [fold?.toFixed(1) ?? "–"] : []),
    percent(share),
    percent(otherShare),
  ]);
  return table(
    ["Gene", "Score", ...(hasFolds ? ["Log2 fold"] : []), "Seen in", `In ${others}`],
    cells,
  );
}

/** The names of a set's groups. Those of clusters change as they are named. @param {Scene} scene @param {MarkerSet} set */
export function groupTitles({ names: { clusters } }, { column, groups }) {
  return (column === clusters.key ? clusters.groups : groups).map(({ name }) => name);
}

/** @param {Scene} scene */
export function buildMarkers(scene) {
  const [menu, { markers }] = [find("marker-group", HTMLSelectElement), scene.report];
  if (!markers.length) {
    byId("pane-markers").replaceChildren(
      faint("This run has no marker tables. Select cells to see their top genes."),
    );
    return;
  }
  const groups = markers.flatMap((set) => set.groups);
  const showTitles = () => {
    const chosen = Math.max(menu.selectedIndex, 0);
    menu.replaceChildren(
      ...markers.flatMap((set) => groupTitles(scene, set)).map((title) => new Option(title)),
    );
    menu.selectedIndex = chosen;
  };
  const showTable = () =>
    byId("marker-table").replaceChildren(
      geneTable(scene, groups[menu.selectedIndex].rows, "the rest"),
    );
  menu.onchange = showTable;
  scene.names.addEventListener("change", showTitles);
  showTitles();
  showTable();
}
