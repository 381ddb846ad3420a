// The legend, in which groups are also selected.

import { byId, element, faint, find, swatch } from "../lib/dom.js";
import { rounded, whole } from "../lib/format.js";
import { groupsAndRest } from "../model/coloring.js";

/** @param {Measure} column */
function clippingNote({ range, extent }) {
  if (extent[0] >= range[0] && extent[1] <= range[1]) return "";
  return `Values run from ${rounded(extent[0])} to ${rounded(extent[1])}. The scale leaves out the most extreme, which take the colour at its end.`;
}

/** @param {import("../model/scene.js").Scene} scene */
export function buildLegend(scene) {
  const search = find("search", HTMLInputElement);
  /** @type {{ id: string | null, button: HTMLElement }[]} */
  let entries = [];
  const showPicked = () => {
    const picked = scene.column.groups ? scene.selection.groupsOf(scene.column) : [];
    for (const { id, button } of entries)
      button.setAttribute("aria-pressed", String(picked.some((pick) => pick.id === id)));
  };
  scene.follow(["column"], () => {
    const { column } = scene;
    entries = !column.groups
      ? []
      : groupsAndRest(scene.report, column).map(({ id, name, size, color }) => {
          const button = element(
            "button",
            { title: name },
            swatch(color),
            element("span", { className: "name" }, name),
            faint(whole(size), "span"),
          );
          button.onclick = ({ shiftKey, ctrlKey, metaKey }) =>
            scene.select(scene.selection.toggled({ column, id }, shiftKey || ctrlKey || metaKey));
          return { id, button };
        });
    byId("legend").setAttribute("aria-label", column.name);
    byId("legend").replaceChildren(...entries.map(({ button }) => button));
    const help = column.groups
      ? "Click a group to select it; shift-click to add it."
      : clippingNote(column);
    byId("legend-note").textContent = `${column.note} ${help}`.trim();
    Object.assign(search, { value: "", hidden: entries.length <= 15 });
    showPicked();
  });
  scene.addEventListener("select", showPicked);
  search.oninput = () => {
    for (const { button } of entries)
      button.hidden = !button.title.toLowerCase().includes(search.value.toLowerCase());
  };
}
