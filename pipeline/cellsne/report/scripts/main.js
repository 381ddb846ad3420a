// The start of the page.

import { FileSource } from "./data/file_source.js";
import { readPacked } from "./data/packing.js";
import { ServerSource } from "./data/server_source.js";
import { byId } from "./lib/dom.js";
import { keepLink } from "./link.js";
import { Scene } from "./model/scene.js";
import { attempt } from "./panels/alert.js";
import { buildComposition } from "./panels/composition.js";
import { buildGeneBox } from "./panels/gene_box.js";
import { buildLegend } from "./panels/legend.js";
import { buildMainMap } from "./panels/main_map.js";
import { buildMarkers } from "./panels/markers.js";
import { buildMenus } from "./panels/menus.js";
import { buildNaming } from "./panels/naming.js";
import { buildSelection } from "./panels/selection.js";
import { buildTabs } from "./panels/tabs.js";
import { buildSections } from "./sections/sections.js";

/** @param {Report} report */
async function start(report) {
  byId("facts").textContent = report.facts;
  byId("sampling").textContent = report.sampling;
  const scene = await Scene.open(report.server ? new ServerSource(report) : new FileSource(report));
  const view = buildMainMap(scene);
  buildMenus(scene);
  buildGeneBox(scene);
  buildTabs(scene);
  buildLegend(scene);
  buildMarkers(scene);
  buildSelection(scene);
  buildNaming(scene);
  buildComposition(scene);
  await keepLink(scene, view);
  // The map is on the screen before the rest is built.
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  performance.mark("map drawn");
  await buildSections(scene);
  document.body.classList.add("ready");
}

await attempt(start(await readPacked(byId("data").textContent ?? "")));
