/** A failure that is no fault of the page. Its message is for the reader. */
export class Problem extends Error {}

/** The message of a Problem. Any other error is thrown again. @param {unknown} error */
export function explain(error) {
  if (error instanceof Problem) return error.message;
  throw error;
}
