// The one place where the page says that something could not be done.

import { byId } from "../lib/dom.js";
import { explain } from "../lib/problem.js";

/** Shows the Problem that the work ends in, if any. @param {Promise<unknown>} work */
export async function attempt(work) {
  byId("alert").textContent = "";
  try {
    await work;
  } catch (error) {
    byId("alert").textContent = explain(error);
  }
}
