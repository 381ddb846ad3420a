// The menus that choose the map's colours, panels and layout.

import { element, find } from "../lib/dom.js";
import { canSplit } from "../model/scene.js";
import { attempt } from "./alert.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

/** @param {Scene} scene */
function buildColorMenu(scene) {
  const menu = find("color", HTMLSelectElement);
  const choices = [
    ...scene.columns.map((column) => ({ ...column, wanted: column })),
    ...scene.report.genes.featured.map(({ gene }) => ({
      key: scene.genes.key(gene),
      name: scene.genes.symbols[gene],
      section: "Genes",
      wanted: [gene],
    })),
  ];
  // Shows the genes that were searched for.
  const searched = Object.assign(new Option("", "-1"), { hidden: true });
  const sections = [...new Set(choices.map(({ section }) => section))].map((label) =>
    element(
      "optgroup",
      { label },
      ...choices.flatMap(({ name, section }, at) =>
        section === label ? new Option(name, `${at}`) : [],
      ),
    ),
  );
  menu.append(searched, ...sections);
  menu.onchange = () => attempt(scene.colorBy(choices[Number(menu.value)]?.wanted ?? scene.column));
  scene.follow(["column"], () => {
    const at = choices.findIndex(({ key }) => key === scene.column.key);
    searched.text = at < 0 ? scene.column.name : "";
    menu.value = `${at}`;
  });
}

/** @param {Scene} scene */
export function buildMenus(scene) {
  buildColorMenu(scene);
  const [split, layout] = [find("split", HTMLSelectElement), find("layout", HTMLSelectElement)];
  const { layouts } = scene.report;
  split.onchange = () =>
    attempt(scene.splitBy(scene.columns.filter(canSplit)[split.selectedIndex - 1] ?? null));
  // Naming cells changes whether "Your names" can split the map.
  scene.follow(["column", "split"], () => {
    const options = scene.columns
      .filter(canSplit)
      .map((column) => new Option(column.name, column.key, false, column === scene.split));
    split.replaceChildren(new Option("Nothing"), ...options);
  });
  layout.append(...layouts.map(({ name }) => new Option(name)));
  layout.onchange = () => attempt(scene.showLayout(layouts[layout.selectedIndex]));
  scene.follow(["layout"], () => (layout.selectedIndex = layouts.indexOf(scene.layout)));
}
