// The box in which genes are typed. It has its own suggestions, as browsers filter and order a
// datalist each in their own way.

import { byId, element, find } from "../lib/dom.js";
import { attempt } from "./alert.js";

/** @typedef {import("../model/scene.js").Scene} Scene */

const SUGGESTIONS = 10;

/** @param {Scene} scene @param {number} gene */
export function showGene(scene, gene) {
  byId("stage").scrollIntoView({ block: "nearest" });
  find("gene", HTMLInputElement).value = scene.genes.key(gene);
  attempt(scene.colorBy([gene]));
}

/** @param {Scene} scene @param {number} gene */
export const geneButton = (scene, gene) =>
  element(
    "button",
    { className: "link", onclick: () => showGene(scene, gene) },
    scene.genes.symbols[gene],
  );

/** @param {Scene} scene */
export function buildGeneBox(scene) {
  const [box, list] = [find("gene", HTMLInputElement), byId("suggestions")];
  /** Each is the box's whole text, with its last word completed. @type {string[]} */
  let completions = [];
  let active = -1;

  /** @param {number} at */
  const highlight = (at) => {
    active = at;
    [...list.children].forEach((option, place) =>
      option.setAttribute("aria-selected", String(place === at)),
    );
    box.setAttribute("aria-activedescendant", list.children[at]?.id ?? "");
  };
  /** @param {string} text */
  const suggest = (text) => {
    const [, before = "", last = ""] = text.match(/^(.*?)([^\s,;]*)$/) ?? [];
    const symbols = last ? scene.genes.suggest(last, SUGGESTIONS) : [];
    completions = symbols.map((symbol) => before + symbol);
    list.replaceChildren(
      ...symbols.map((symbol, at) =>
        element(
          "li",
          { id: `suggestion-${at}`, role: "option", onclick: () => search(completions[at]) },
          symbol,
        ),
      ),
    );
    box.setAttribute("aria-expanded", String(symbols.length > 0));
    highlight(-1);
  };
  /** @param {string} text */
  const show = async (text) => scene.colorBy(scene.genes.parse(text));
  /** @param {string} text */
  const search = (text) => {
    box.value = text;
    suggest("");
    attempt(show(text));
  };

  byId("gene-search").hidden = !scene.genes.symbols.length;
  box.oninput = () => suggest(box.value);
  box.onblur = () => suggest("");
  // The box keeps the focus, or the list would close before the click.
  list.onmousedown = (event) => event.preventDefault();
  box.onkeydown = (event) => {
    const { key } = event;
    if (key === "Enter") search(completions[active] ?? box.value);
    else if (!completions.length) return;
    else if (key === "ArrowDown") highlight((active + 1) % completions.length);
    else if (key === "ArrowUp") highlight((active > 0 ? active : completions.length) - 1);
    else if (key === "Escape") suggest("");
    else return;
    event.preventDefault();
  };
  scene.addEventListener("column", () => {
    const { column } = scene;
    if (column.groups || !column.isExpression) box.value = "";
  });
}
