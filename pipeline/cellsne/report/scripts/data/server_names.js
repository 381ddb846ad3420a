// The names typed under `cellsne view`, which go into the run at once.

import { bitsOf, maskOf } from "../lib/masks.js";
import { explain } from "../lib/problem.js";

/** @typedef {import("../model/names.js").Names} Names */

const RETRY_MS = 3000;
const READ_ONLY =
  "This run is read-only, so its names last only until “cellsne view” ends. Download them to keep them.";

/** @implements {NameStore} */
export class ServerNames {
  #names = /** @type {Names} */ (/** @type {unknown} */ (null));
  /** The names that the server has. Only differences are sent, so other writers lose nothing. */
  #sent = new Int32Array();
  #sending = Promise.resolve();
  #edits = 0;
  hasUnsent = false;

  /** @param {Report} report @param {(path: string, options?: RequestInit) => Promise<Response>} ask */
  constructor(report, ask) {
    this.ask = ask;
    this.isReadOnly = Boolean(report.server?.isReadOnly);
    this.status = {
      text: this.isReadOnly ? READ_ONLY : "Names are stored in the run as you type.",
      isWarning: this.isReadOnly,
    };
  }

  /** @param {Names} names */
  attach(names) {
    this.#names = names;
    this.#sent = names.codes.slice();
    names.addEventListener("edit", () => this.#store());
  }

  /** @param {string} text @param {boolean} isWarning */
  #say(text, isWarning = false) {
    this.status = { text, isWarning };
    this.#names.dispatchEvent(new Event("status"));
  }

  async #store() {
    const edit = ++this.#edits;
    const isLatest = () => edit === this.#edits;
    this.hasUnsent = true;
    if (!this.isReadOnly) this.#say("Storing…");
    try {
      const send = () => (isLatest() ? this.#sendDifferences() : undefined);
      await (this.#sending = this.#sending.then(send, send));
      if (!isLatest()) return;
      this.hasUnsent = false;
      if (this.isReadOnly) return this.#say(READ_ONLY, true);
      await this.ask("names/stored");
      if (isLatest()) this.#say("Stored in the run.");
    } catch (error) {
      this.#say(`Not stored yet. ${explain(error)}`, true);
      setTimeout(() => isLatest() && this.#store(), RETRY_MS);
    }
  }

  async #sendDifferences() {
    const [codes, sent] = [this.#names.codes.slice(), this.#sent];
    for (let first = 0; first < codes.length; first++) {
      const code = codes[first];
      if (code === sent[first]) continue;
      const cells = maskOf(codes.length, (cell) => codes[cell] === code && sent[cell] !== code);
      const query = new URLSearchParams({ name: this.#names.vocabulary[code] });
      await this.ask(`names?${query}`, { method: "PUT", body: bitsOf(cells) });
      for (let cell = first; cell < cells.length; cell++) if (cells[cell]) sent[cell] = code;
    }
  }

  async table() {
    await this.#sending;
    return (await this.ask("names")).blob();
  }
}
