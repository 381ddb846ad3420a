// The panel in which clusters are named and merged.
//
// A cluster has a box for each name that its cells have, and a box renames those cells only. So
// naming a cluster leaves the names that were lassoed inside it.

import { byId, download, element, faint, find, swatch } from "../lib/dom.js";
import { percent } from "../lib/format.js";
import { cellsOf, maskOf, sum } from "../lib/masks.js";
import { tidy } from "../model/names.js";
import { attempt } from "./alert.js";

/** @typedef {import("../model/names.js").Names} Names */

class ClusterBoxes {
  /** Rows are reused, so that none loses the focus or a click. @type {{ label: HTMLElement, share: HTMLElement, box: HTMLInputElement, name: string }[]} */
  #rows = [];
  /** The name in the first box stays there, even if it is not the commonest. */
  #first = "";
  #isTyping = false;

  /** @param {Names} names @param {number} cluster */
  constructor(names, cluster) {
    this.names = names;
    this.cluster = cluster;
    this.swatch = swatch(names.found[cluster].color);
    this.element = element("div", { className: "cluster" });
  }

  #addRow() {
    const { names, cluster } = this;
    const [title, isFirst] = [names.found[cluster].name, !this.#rows.length];
    const [share, box] = [
      faint("", "span"),
      element("input", { type: "text", maxLength: 120, placeholder: "Name", autocomplete: "off" }),
    ];
    const caption = element(
      "span",
      { className: "name", title },
      isFirst ? title : `also in ${names.found[cluster].id}`,
    );
    const row = {
      label: element("label", {}, ...(isFirst ? [this.swatch] : []), caption, share, box),
      share,
      box,
      name: "",
    };
    /** @type {((typed: string) => void) | null} */
    let type = null;
    box.oninput = () => {
      if (!type || !this.#isTyping) {
        const code = names.codeOf(row.name);
        const cells = maskOf(
          names.codes.length,
          (cell) => names.clusters.values[cell] === cluster && names.codes[cell] === code,
        );
        const isMain =
          names.ofClusters[cluster] === undefined
            ? isFirst
            : names.ofClusters[cluster] === row.name;
        type = names.typist(cellsOf(cells), isMain ? [cluster] : [], "unname");
      }
      this.#isTyping = true;
      if (isFirst) this.#first = tidy(box.value);
      type(box.value);
    };
    box.onblur = () => {
      this.#isTyping = false;
      this.update();
    };
    box.addEventListener("keydown", ({ key }) => key === "Enter" && box.blur());
    this.#rows.push(row);
    this.element.append(row.label);
  }

  update() {
    const { names, cluster } = this;
    this.swatch.style.background = names.clusters.groups[cluster].color;
    if (this.#isTyping) return;
    /** @param {{ name: string }} part */
    const rank = ({ name }) => (name === "" ? 0 : name === this.#first ? 1 : 2);
    const parts = [...names.parts[cluster]].sort((a, b) => rank(a) - rank(b));
    const total = sum(parts.map(({ size }) => size));
    while (this.#rows.length < parts.length) this.#addRow();
    for (const { label } of this.#rows.splice(parts.length)) label.remove();
    parts.forEach(({ name, size }, at) => {
      const row = this.#rows[at];
      row.box.value = row.name = name;
      row.share.textContent = parts.length > 1 ? percent(size / total) : "";
    });
  }
}

/** @param {import("../model/scene.js").Scene} scene */
export function buildNaming(scene) {
  const [{ names }, store] = [scene, scene.source.nameStore];
  // Beside a map in other colours, the clusters' would mislead.
  scene.follow(["column"], () =>
    byId("cluster-names").classList.toggle("uncolored", scene.column !== names.clusters),
  );
  const clusters = names.found.map((_, cluster) => new ClusterBoxes(names, cluster));
  const [undo, redo] = [find("undo", HTMLButtonElement), find("redo", HTMLButtonElement)];
  byId("cluster-names").append(...clusters.map((boxes) => boxes.element));
  const showStatus = () => {
    const { text, isWarning } = store.status;
    byId("names-note").textContent = text || "Give two clusters the same name to merge them.";
    for (const id of ["names-note", "tab-names"]) byId(id).classList.toggle("warning", isWarning);
  };
  const show = () => {
    for (const boxes of clusters) boxes.update();
    [undo.disabled, redo.disabled] = [!names.canUndo, !names.canRedo];
    showStatus();
  };
  names.addEventListener("change", show);
  names.addEventListener("status", showStatus);
  show();

  const save = async () => download("names.csv", await store.table());
  byId("save-names").onclick = () => attempt(save());
  byId("discard-names").hidden = !store.discard;
  byId("discard-names").onclick = () =>
    confirm("Discard the names that are kept in this browser?") && store.discard?.();
  undo.onclick = () => names.undo();
  redo.onclick = () => names.redo();
  // In a box, these keys undo the typing, and with it the name.
  addEventListener("keydown", ({ key, ctrlKey, metaKey, shiftKey, target }) => {
    if (key.toLowerCase() !== "z" || !(ctrlKey || metaKey) || target instanceof HTMLInputElement)
      return;
    if (shiftKey) names.redo();
    else names.undo();
  });
}
