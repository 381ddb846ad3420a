// Dots, blended straight into an image's pixels. That needs no graphics card, and is many times
// faster than drawing a path for each.

import { BACKDROP, BLANK, COLORED } from "../model/coloring.js";
import { cornerOf, projectionOf } from "./camera.js";

const SLICE = 250_000;
const RING_WIDTH = 1.5;

/**
 * @typedef {object} Picture
 * @property {Layout} layout
 * @property {import("./camera.js").Camera} camera
 * @property {import("./camera.js").Grid} grid
 * @property {Grouping | null} split
 * @property {import("../model/coloring.js").Coloring} coloring
 * @property {number} count How many of the layout's first dots are drawn.
 * @property {boolean} isCrowded Whether the cells far outnumber the pixels that they cover.
 * @property {number} radius
 * @property {number} valueRadius That of the cells above the backdrop.
 */

/**
 * One pass over the dots. It draws the cells whose code has a colour.
 * @typedef {{ codes: Uint8Array | Uint16Array, colors: (string | null)[], radius: number }} Pass
 */

/** From the bottom up. @param {Picture} picture @returns {Pass[]} */
export function passesOf({ coloring: { shades, palette, rings }, radius, valueRadius, isCrowded }) {
  // Where many cells share a pixel, a few with a gene would cover all the others if drawn on top.
  const layers = isCrowded ? [[BACKDROP], [BLANK, COLORED]] : [[BACKDROP], [BLANK], [COLORED]];
  return [
    ...rings.map(({ mask, color }) => ({
      codes: mask,
      colors: [null, color],
      radius: valueRadius + RING_WIDTH,
    })),
    ...layers.map((own) => ({
      codes: shades,
      colors: palette.map(({ color, layer }) => (own.includes(layer) ? color : null)),
      radius: own.includes(BACKDROP) ? radius : valueRadius,
    })),
  ];
}

/** The corner of each panel, by a cell's code in the split column plus one. @param {Picture} picture */
export function cornersOf({ grid, split }) {
  const count = split?.groups.length ?? 0;
  return Array.from({ length: count + 1 }, (_, code) => cornerOf(grid, code ? code - 1 : count));
}

/** The pixels of a round dot, as offsets in an image, and how much it covers each. @param {number} radius @param {number} width */
function stampOf(radius, width) {
  const reach = Math.ceil(radius - 0.6);
  const [offsets, covers] = /** @type {number[][]} */ ([[], []]);
  for (let y = -reach; y <= reach; y++) {
    for (let x = -reach; x <= reach; x++) {
      const cover = Math.min(radius + 0.5 - Math.hypot(x, y), 1);
      if (cover < 0.1) continue;
      offsets.push(y * width + x);
      covers.push(Math.round(cover * 240));
    }
  }
  return { reach, offsets: Int32Array.from(offsets), covers: Int32Array.from(covers) };
}

/** A pixel's low byte is its red. No colour is -1. @param {string | null} color */
function pixelOf(color) {
  if (!color) return -1;
  const rgb = parseInt(color.slice(1, 7), 16);
  return (rgb >> 16) | (rgb & 0xff00) | ((rgb & 0xff) << 16);
}

export class Painter {
  /** @param {number} width @param {number} height @param {number} ratio Pixels for each of the page's. */
  constructor(width, height, ratio) {
    this.ratio = ratio;
    this.image = new ImageData(Math.round(width * ratio), Math.round(height * ratio));
    /** The cell whose dot is centred on each pixel, or -1. */
    this.owners = new Int32Array(this.image.width * this.image.height);
  }

  /** Yields now and then, so that a caller can give a large picture up. @param {Picture} picture */
  *paint(picture) {
    new Int32Array(this.image.data.buffer).fill(-1);
    this.owners.fill(-1);
    const depths = picture.layout.dims === 3 ? new Float32Array(this.owners.length) : null;
    for (const pass of passesOf(picture)) {
      depths?.fill(-Infinity);
      for (let first = 0; first < picture.count; first += SLICE) {
        this.#stamp(picture, pass, depths, first, Math.min(first + SLICE, picture.count));
        yield;
      }
    }
  }

  /** @param {Picture} picture @param {Pass} pass @param {Float32Array | null} depths @param {number} first @param {number} last */
  #stamp(picture, { codes, colors, radius }, depths, first, last) {
    const { layout, camera, grid, split } = picture;
    const { ratio, owners } = this;
    const { width, height, data } = this.image;
    const pixels = new Int32Array(data.buffer);
    const { x: across, y: down, depth } = projectionOf(layout, camera, grid);
    const { reach, offsets, covers } = stampOf(radius * ratio, width);
    const inks = Int32Array.from(colors, pixelOf);
    const corners = Float64Array.from(cornersOf(picture).flat());
    const { cells } = layout;
    const panels = split?.values;
    for (let dot = first; dot < last; dot++) {
      const cell = cells ? cells[dot] : dot;
      const ink = inks[codes[cell]];
      if (ink < 0) continue;
      const right = across.at(dot);
      const below = down.at(dot);
      if (!(right >= 0 && right < grid.width && below >= 0 && below < grid.height)) continue;
      const corner = panels ? 2 * (panels[cell] + 1) : 0;
      const x = ((right + corners[corner]) * ratio) | 0;
      const y = ((below + corners[corner + 1]) * ratio) | 0;
      if (x < reach || y < reach || x >= width - reach || y >= height - reach) continue;
      const middle = y * width + x;
      const z = depths ? depth.at(dot) : 0;
      if (!depths || depths[middle] <= z) owners[middle] = cell;
      // Red and blue lie far enough apart to be blended at once.
      const redBlue = ink & 0xff00ff;
      const green = ink & 0xff00;
      for (let part = 0; part < offsets.length; part++) {
        const pixel = middle + offsets[part];
        const cover = covers[part];
        if (depths) {
          if (depths[pixel] > z) continue;
          if (cover > 128) depths[pixel] = z;
        }
        const under = pixels[pixel];
        const mixedRedBlue =
          (Math.imul(redBlue, cover) + Math.imul(under & 0xff00ff, 256 - cover)) >>> 8;
        const mixedGreen = (green * cover + (under & 0xff00) * (256 - cover)) >> 8;
        pixels[pixel] = 0xff000000 | (mixedRedBlue & 0xff00ff) | (mixedGreen & 0xff00);
      }
    }
  }

  /** The cell nearest to a point of the canvas, or -1 if none is within ten pixels. @param {Point} point */
  cellAt(point) {
    const { width, height } = this.image;
    const [x, y, reach] = [...point, 10].map((length) => Math.floor(length * this.ratio));
    let [found, least] = [-1, reach ** 2];
    for (let row = Math.max(y - reach, 0); row < Math.min(y + reach, height); row++) {
      for (let column = Math.max(x - reach, 0); column < Math.min(x + reach, width); column++) {
        const [cell, squared] = [
          this.owners[row * width + column],
          (row - y) ** 2 + (column - x) ** 2,
        ];
        if (cell >= 0 && squared < least) [found, least] = [cell, squared];
      }
    }
    return found;
  }
}
