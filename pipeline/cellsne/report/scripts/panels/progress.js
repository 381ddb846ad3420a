// Work that takes a while: its progress, a way to cancel it, and then its outcome.

import { element, faint } from "../lib/dom.js";
import { explain } from "../lib/problem.js";

/** Shows one piece of work at a time in an element. */
export class ProgressBox {
  #stopper = new AbortController();

  /** @param {HTMLElement} place */
  constructor(place) {
    this.place = place;
  }

  clear() {
    this.#stopper.abort();
    this.place.replaceChildren();
  }

  /** Cancels any earlier work. @param {string} title @param {(task: Task) => Promise<Node[]>} work */
  async start(title, work) {
    this.clear();
    const stopper = (this.#stopper = new AbortController());
    const [message, bar] = [faint(title), element("progress", { max: 1 })];
    /** @param {string} text */
    const fail = (text) => {
      stopper.abort();
      this.place.replaceChildren(
        faint(text),
        element("button", { onclick: () => this.start(title, work) }, "Try again"),
      );
    };
    const cancel = element(
      "button",
      { className: "cancel", onclick: () => fail("Cancelled.") },
      "Cancel",
    );
    this.place.append(message, element("div", { className: "row" }, bar, cancel));
    /** @type {Task["onProgress"]} */
    const onProgress = (text, share) => {
      message.textContent = text ? `${title} ${text}` : title;
      if (share !== undefined) bar.value = share;
    };
    try {
      const outcome = await work({ signal: stopper.signal, onProgress });
      if (!stopper.signal.aborted) this.place.replaceChildren(...outcome);
    } catch (error) {
      if (!stopper.signal.aborted) fail(explain(error));
    }
  }
}
