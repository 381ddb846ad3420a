// Reading the page's data, and making elements. Text only ever enters the page as text nodes.

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const faint = (text, tag = "p") => element(tag, { className: "faint" }, text);
const card = (...children) => element("figure", { className: "card" }, ...children);
const swatch = (color) => element("span", { className: "swatch", style: `background: ${color}` });
const heading = (text) => element("h3", {}, text);

function table(header, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const body = rows.map((cells) => row("td", cells));
  return element("table", {}, ...(header ? [row("th", header), ...body] : body));
}

const whole = (value) => value.toLocaleString("en");
const percent = (share) => `${(100 * share).toFixed(share > 0 && share < 0.01 ? 1 : 0)}%`;
const shortened = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);
const score = (value) => (value === null ? "–" : value.toFixed(2));

function rounded(value) {
  const digits = Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 };
  return value.toLocaleString("en", digits);
}

const ARRAY_TYPES = { uint8: Uint8Array, int16: Int16Array, int32: Int32Array, float32: Float32Array };

async function unpack({ packed, type }) {
  const text = atob(packed);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const inflated = new Response(stream);
  return type === "json" ? inflated.json() : new ARRAY_TYPES[type](await inflated.arrayBuffer());
}

/** The report's data, with its packed arrays inflated in place, but for the lazy ones. */
async function readReport() {
  const jobs = [];
  const report = JSON.parse(byId("data").textContent, function (key, value) {
    if (value?.packed && !value.lazy) jobs.push(unpack(value).then((array) => (this[key] = array)));
    return value;
  });
  await Promise.all(jobs);
  return report;
}
