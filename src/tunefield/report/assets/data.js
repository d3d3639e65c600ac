// The fit's numbers, and small helpers. Text reaches the page only as text nodes.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("description").textContent);

// Arrays of n words each, from packed text.
async function unpack(base64, n) {
  const text = atob(base64);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const arrays = [];
  for (let start = 0; start < planes.length; start += 4 * n) {
    const words = new Uint32Array(n);
    for (let i = 0, at = start; i < n; i++, at++) {
      words[i] = planes[at] | (planes[at + n] << 8) | (planes[at + 2 * n] << 16) | (planes[at + 3 * n] << 24);
    }
    arrays.push(words);
  }
  return arrays;
}

// Float32Arrays of one value per cell. The last two are the cells' y and x.
async function readColumns() {
  const { surface, shape } = report.layout;
  if (surface) [report.layout.pixels] = await unpack(surface, shape[0] * shape[1]);
  const arrays = await unpack(byId("columns").textContent, report.cells);
  return arrays.map((words) => new Float32Array(words.buffer));
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(byId("curve").namespaceURI, tag), attributes, children);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const cellId = (cell) => (report.ids ? report.ids[cell] : String(cell));

// Three digits, or as many as it takes to tell apart values that are `width` apart.
function format(value, width = Infinity) {
  if (!Number.isFinite(value)) return "–";
  const needed = width > 0 ? Math.ceil(Math.log10(Math.abs(value) / width)) + 1 : 3;
  const rounded = Number(value.toPrecision(clamp(needed, 3, 7)));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e6);
  return (plain ? String(rounded) : rounded.toExponential()).replace(/^-/, "−");
}

// To the second digit of an interval's width, so that a value and its ends line up.
function formatWithin(value, width) {
  const decimals = Math.max(0, 1 - Math.floor(Math.log10(width)));
  if (!(decimals <= 6) || Math.abs(value) >= 1e6) return format(value, width);
  return value.toFixed(decimals).replace(/^-/, "−");
}

// A value of one of the report's rows or panels.
function formatValue(row, value, width) {
  if (!Number.isFinite(value)) return "–";
  if (row.labels) return row.labels[value];
  return (width > 0 ? formatWithin(value, width) : format(value)) + row.unit;
}

function roundTicks(low, high) {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high && ticks.length < 10; k++) ticks.push(k * step);
  return ticks;
}

// The least and greatest finite value, never equal.
function extent(...arrays) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) {
    for (const value of values) {
      if (Number.isFinite(value)) {
        low = Math.min(low, value);
        high = Math.max(high, value);
      }
    }
  }
  if (low > high) return [0, 1];
  const margin = low < high ? 0 : Math.abs(low) / 2 || 0.5;
  return [low - margin, high + margin];
}
