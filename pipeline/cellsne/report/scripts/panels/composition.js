// What each sample, or each panel of a split map, is made of.

import { byId, element, faint, heading, swatch, table } from "../lib/dom.js";
import { percent, whole } from "../lib/format.js";
import { crossTable, sum } from "../lib/masks.js";
import { groupsAndRest } from "../model/coloring.js";
import { canSplit } from "../model/scene.js";
import { attempt } from "./alert.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

/**
 * A group has a colour here only if the map shows it in that colour. Palettes of two columns look alike.
 * @param {Scene} scene @param {Grouping} grouping @param {Grouping} samples
 */
function compositionTable({ report, column }, grouping, samples) {
  const counts = crossTable(
    report.weights,
    samples.values,
    samples.groups.length,
    grouping.values,
    grouping.groups.length,
  );
  const [panels, totals] = [groupsAndRest(report, samples), counts.map(sum)];
  const shares = counts.map((own, panel) => own.map((count) => count / (totals[panel] || 1)));
  const most = Math.max(...shares.map((own) => Math.max(...own)));
  const rows = groupsAndRest(report, grouping).map(({ name, color }, code) => [
    element("span", { className: "entry" }, ...(column === grouping ? [swatch(color)] : []), name),
    ...panels.map((_, panel) => {
      const share = shares[panel][code];
      const count = faint(`${report.weights ? "≈" : ""}${whole(counts[panel][code])}`, "span");
      return element(
        "span",
        { className: "share", style: `--share: ${(100 * share) / most}%` },
        count,
        percent(share),
      );
    }),
  ]);
  return table(
    [grouping.name, ...panels.map(({ name }) => name)],
    [...rows, ["All cells", ...panels.map(({ size }) => whole(size))]],
  );
}

/** @param {Scene} scene */
export function buildComposition(scene) {
  const card = byId("composition");
  const show = async () => {
    const samples = scene.split ?? scene.columnOf(scene.report.sampleColumn);
    card.hidden = !canSplit(samples);
    if (!canSplit(samples)) return;
    await scene.source.loadColumn(samples);
    if (scene.split && scene.split !== samples) return;
    const grouping = scene.grouping === samples ? scene.names.clusters : scene.grouping;
    const estimated = scene.report.weights ? " Both are estimated from the drawn cells." : "";
    card.replaceChildren(
      heading(`${grouping.name}, by ${samples.name}`),
      faint(`The cells of each group, and their share of the column.${estimated}`),
      element("div", { className: "scroll" }, compositionTable(scene, grouping, samples)),
    );
  };
  scene.follow(["column", "split"], () => attempt(show()));
}
