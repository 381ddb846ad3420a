// Undoes packing.py.

const ARRAY_TYPES = {
  uint8: Uint8Array,
  int16: Int16Array,
  int32: Int32Array,
  float32: Float32Array,
};

/** @param {string} text @returns {Uint8Array<ArrayBuffer>} */
function fromBase64(text) {
  // @ts-expect-error Several times faster, in the browsers that have it.
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const plain = atob(text);
  const bytes = new Uint8Array(plain.length);
  for (let at = 0; at < plain.length; at++) bytes[at] = plain.charCodeAt(at);
  return bytes;
}

/** @param {{ packed: string, type: "json" | keyof typeof ARRAY_TYPES }} entry */
async function unpack({ packed, type }) {
  const inflated = new Response(
    new Response(fromBase64(packed)).body?.pipeThrough(new DecompressionStream("deflate")),
  );
  if (type === "json") return inflated.json();
  const planes = new Uint8Array(await inflated.arrayBuffer());
  const width = ARRAY_TYPES[type].BYTES_PER_ELEMENT;
  if (width === 1) return planes;
  const bytes = new Uint8Array(planes.length);
  for (let plane = 0, from = 0; plane < width; plane++) {
    for (let to = plane; to < bytes.length; to += width) bytes[to] = planes[from++];
  }
  return new ARRAY_TYPES[type](bytes.buffer);
}

/** Parses JSON, and inflates its packed arrays in place. @param {string} text */
export async function readPacked(text) {
  /** @type {Promise<unknown>[]} */
  const jobs = [];
  const data = JSON.parse(text, function (key, value) {
    if (value?.packed) jobs.push(unpack(value).then((array) => (this[key] = array)));
    return value;
  });
  await Promise.all(jobs);
  return data;
}
