// The view and the selection, kept in the page's address: report.html#color=CD3E&split=sample.

import { byId } from "./lib/dom.js";
import { canSplit } from "./model/scene.js";
import { attempt } from "./panels/alert.js";

/** @typedef {import("./model/scene.js").Scene} Scene */
/** @typedef {import("./map/view.js").MapView} MapView */
/** @typedef {import("./model/selection.js").Pick} Pick */

const CAMERA = /** @type {const} */ (["zoom", "x", "y", "yaw", "pitch"]);

/** A group is [column, id]. A lasso is [layout, numbers], and then the group of its panel. @param {Pick} pick @returns {unknown[]} */
function pickFields(pick) {
  if ("column" in pick) return [pick.column.key, pick.id];
  return [
    pick.layout.name,
    [pick.yaw, pick.pitch, ...pick.points.flat()],
    ...(pick.within ? pickFields(pick.within) : []),
  ];
}

/** Null for what this page does not have. @param {Scene} scene @param {unknown} fields @returns {Promise<Pick | null>} */
async function readPick(scene, fields) {
  if (!Array.isArray(fields)) return null;
  const [name, detail, ...panel] = fields;
  if (!Array.isArray(detail)) {
    const column = scene.columnOf(name);
    if (!column?.groups) return null;
    await scene.source.loadColumn(column);
    return { column, id: detail };
  }
  const layout = scene.report.layouts.find((each) => each.name === name);
  const within = panel.length ? await readPick(scene, panel) : undefined;
  if (!layout || detail.length < 8 || detail.length % 2 || !detail.every(Number.isFinite))
    return null;
  if (within === null || (within && !("column" in within))) return null;
  await scene.source.loadLayout(layout);
  const [yaw, pitch, ...flat] = detail;
  const points = Array.from(
    { length: flat.length / 2 },
    (_, at) => /** @type {Point} */ (flat.slice(2 * at, 2 * at + 2)),
  );
  return { layout, yaw, pitch, points, within };
}

/** @param {Scene} scene @param {string | null} text */
async function readSelection(scene, text) {
  /** @type {unknown[]} */
  let listed = [];
  try {
    listed = [...JSON.parse(`[${text ?? ""}]`)];
  } catch {
    // A link that was cut short still shows its view.
  }
  const picks = await Promise.all(listed.map((fields) => readPick(scene, fields)));
  return scene.selection.only(picks.filter((pick) => pick !== null));
}

/** @param {Scene} scene @param {MapView} view */
function linkOf(scene, { camera }) {
  const link = new URLSearchParams({ color: scene.column.key });
  if (!scene.column.groups) link.set("labels", scene.grouping.key);
  if (scene.split) link.set("split", scene.split.key);
  if (scene.layout !== scene.report.layouts[0]) link.set("layout", scene.layout.name);
  if (camera.zoom !== 1 || camera.x || camera.y || scene.layout.dims === 3) {
    link.set("view", CAMERA.map((key) => Number(camera[key].toFixed(4))).join());
  }
  for (const [key, cells] of Object.entries({
    select: scene.selection,
    against: scene.reference,
  })) {
    if (cells?.count) link.set(key, JSON.stringify(cells.picks.map(pickFields)).slice(1, -1));
  }
  return `#${link}`.replaceAll("%2C", ",");
}

/** @param {Scene} scene @param {MapView} view @param {string} color What to show if the link does not say. */
async function follow(scene, view, color) {
  const link = new URLSearchParams(location.hash.slice(1));
  const { layouts } = scene.report;
  const [labels, split] = [scene.columnOf(link.get("labels")), scene.columnOf(link.get("split"))];
  await scene.showLayout(layouts.find(({ name }) => name === link.get("layout")) ?? layouts[0]);
  await scene.splitBy(canSplit(split) ? split : null);
  view.show(scene.layout);
  const numbers = link.get("view")?.split(",").map(Number) ?? [];
  if (numbers.length === CAMERA.length && numbers.every(Number.isFinite) && numbers[0] > 0) {
    CAMERA.forEach((key, at) => (view.camera[key] = numbers[at]));
  }
  if (link.has("select") || link.has("against") || scene.selection.count || scene.reference) {
    const [selection, reference] = await Promise.all(
      ["select", "against"].map((key) => readSelection(scene, link.get(key))),
    );
    scene.select(selection, reference.count ? reference : null);
  }
  if (labels?.groups) await scene.labelBy(labels);
  await scene.colorByKey(link.get("color") ?? color);
}

/** @param {Scene} scene @param {MapView} view */
export async function keepLink(scene, view) {
  await attempt(
    follow(scene, view, scene.names.changedCount() ? scene.names.column.key : scene.report.color),
  );
  let [written, timer] = [linkOf(scene, view), 0];
  const write = () => {
    if (written !== linkOf(scene, view))
      history.replaceState(null, "", (written = linkOf(scene, view)));
  };
  scene.addEventListener("color", write);
  // Browsers limit how often the address may change.
  view.addEventListener("drawn", () => {
    clearTimeout(timer);
    timer = setTimeout(write, 150);
  });
  addEventListener("hashchange", () => attempt(follow(scene, view, scene.column.key)));
  // A jump to a section must not take the view out of the address.
  addEventListener("click", (event) => {
    const id =
      event.target instanceof Element &&
      event.target.closest("a[href^='#']")?.getAttribute("href")?.slice(1);
    if (!id) return;
    event.preventDefault();
    Object.assign(byId(id), { tabIndex: -1 }).focus({ preventScroll: true });
    byId(id).scrollIntoView();
  });
}
