// The tabs beside the map.

import { byId } from "../lib/dom.js";
import { attempt } from "./alert.js";

/** @param {string} name */
export function openTab(name) {
  for (const tab of byId("tabs").children) {
    const isChosen = tab.id === `tab-${name}`;
    tab.setAttribute("aria-pressed", String(isChosen));
    byId(tab.id.replace("tab-", "pane-")).hidden = !isChosen;
  }
}

/** @param {import("../model/scene.js").Scene} scene */
export function buildTabs(scene) {
  for (const tab of byId("tabs").children)
    tab.addEventListener("click", () => openTab(tab.id.replace("tab-", "")));
  // Clusters are named and compared by their numbers, so the map must show those.
  for (const id of ["tab-markers", "tab-names"]) {
    byId(id).addEventListener("click", () => attempt(scene.labelBy(scene.names.clusters)));
  }
}
