// Numbers and names as text.

/** Making a format costs far more than using it. @param {Intl.NumberFormatOptions} options */
const numberFormat = (options) => new Intl.NumberFormat("en", options).format;

export const whole = numberFormat({ maximumFractionDigits: 0 });
export const compact = numberFormat({ notation: "compact", maximumSignificantDigits: 4 });
const threeDigits = numberFormat({ maximumSignificantDigits: 3 });

export const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;

/** @param {number} value */
export const rounded = (value) => (Math.abs(value) < 100 ? threeDigits : whole)(value);

/** Only none is 0%, and only all is 100%. @param {number} share */
export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  if (share > 0.999 && share < 1) return ">99.9%";
  const isNearAnEnd = (share > 0 && share < 0.01) || (share > 0.99 && share < 1);
  return `${(100 * share).toFixed(isNearAnEnd ? 1 : 0)}%`;
}

/** @param {number} count */
export const cellCount = (count) => `${whole(count)} ${Math.round(count) === 1 ? "cell" : "cells"}`;

/** @param {string} text @param {number} most */
export function shortened(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}

/**
 * An apostrophe keeps a spreadsheet from running a name as a formula; cellsne takes it off again.
 * @param {string[][]} rows
 */
export function csv(rows) {
  /** @param {string} text */
  const field = (text) => {
    const guarded = text.replace(/^(?=[=+@-])/, "'");
    return /[",;\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
  };
  return rows.map((row) => `${row.map(field).join(",")}\n`).join("");
}
