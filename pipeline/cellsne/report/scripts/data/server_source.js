// The data of `cellsne view`, which has every cell and every gene.

import { bitsOf } from "../lib/masks.js";
import { Problem } from "../lib/problem.js";
import { readPacked } from "./packing.js";
import { ServerNames } from "./server_names.js";

const GONE =
  "The server does not answer. If “cellsne view” has ended, start it again and open its new address.";

/** @param {string} path @param {RequestInit} options */
async function ask(path, options = {}) {
  const headers = { Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}` };
  const response = await fetch(`api/${path}`, { ...options, headers }).catch(() => {
    options.signal?.throwIfAborted();
    throw new Problem(GONE);
  });
  if (!response.ok) throw new Problem(await response.text());
  return response;
}

/**
 * A long job sends a line of JSON for each step, and then one with its result. Hanging up ends it.
 * @param {string} path @param {Mask[]} masks @param {Task} task
 */
async function runJob(path, masks, { signal, onProgress }) {
  const response = await ask(path, { method: "POST", body: new Blob(masks.map(bitsOf)), signal });
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let unread = ""; ;) {
    const piece = await reader?.read().catch(() => signal.throwIfAborted());
    if (!piece || piece.done) throw new Problem(GONE);
    const lines = (unread + piece.value).split("\n");
    unread = lines.pop() ?? "";
    for (const { result, error, message, share } of lines.map((line) => JSON.parse(line))) {
      if (error) throw new Problem(error);
      if (result) return result;
      onProgress(message, share ?? undefined);
    }
  }
}

/** @implements {Source} */
export class ServerSource {
  /** @type {Map<string, Promise<ArrayBuffer>>} */
  #arrays = new Map();

  /** @param {Report} report */
  constructor(report) {
    this.report = report;
    this.nameStore = new ServerNames(report, ask);
    addEventListener("beforeunload", (event) => this.nameStore.hasUnsent && event.preventDefault());
  }

  /** @param {string} path */
  #array(path) {
    const array = this.#arrays.get(path) ?? ask(path).then((response) => response.arrayBuffer());
    this.#arrays.set(path, array);
    array.catch(() => this.#arrays.delete(path));
    return array;
  }

  async sections() {
    return readPacked(await (await ask("sections")).text());
  }

  /** @param {Column} column */
  async loadColumn(column) {
    if (column.values) return;
    const array = await this.#array(`column?${new URLSearchParams({ key: column.key })}`);
    column.values ??= column.groups ? new Int16Array(array) : new Float32Array(array);
  }

  /** @param {Layout} layout */
  async loadLayout(layout) {
    layout.positions ??= new Float32Array(
      await this.#array(`layout?${new URLSearchParams({ name: layout.name })}`),
    );
  }

  /** Two floats, and then a byte for each cell. @param {number} gene */
  async geneValues(gene) {
    const array = await (await ask(`genes/${gene}`)).arrayBuffer();
    const [offset, unit] = new Float32Array(array, 0, 2);
    return { offset, unit, values: new Uint8Array(array, 8) };
  }

  /** @param {number} cell */
  async cellName(cell) {
    return (await ask(`cells/${cell}`)).text();
  }

  /** @param {Mask} cells */
  async barcodes(cells) {
    return (await ask("barcodes", { method: "POST", body: bitsOf(cells) })).blob();
  }

  /** @param {Mask} cells @param {Mask} others @param {Task} task */
  topGenes(cells, others, task) {
    return runJob("top-genes", [cells, others], task);
  }

  /** @param {Mask} cells @param {Task} task */
  async mapCells(cells, task) {
    return `${await runJob("subset", [cells], task)}${location.search}`;
  }
}
