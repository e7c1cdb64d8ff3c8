"use strict";
// The pictures of a report. Users' text reaches the page only through `append` and `setAttribute`,
// and never as markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child != null && child !== false));
  return node;
}
const el = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const note = (text) => el("p", { class: "note" }, text);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function number(value) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e13)) return value.toExponential(2);
  return value.toLocaleString("en", size < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 });
}

function share(value, total) {
  if (total === 0) return "";
  const percent = (100 * value) / total;
  return percent !== 0 && Math.abs(percent) < 0.05 ? "<0.1%" : `${(percent + 0).toFixed(1)}%`;
}

// One bar for each entry, to both sides of a common axis, and `rest` as a last line. With `ends`, the
// worth before and after as text, it is a waterfall, whose axis is measured from the first of those.
function chart(id, heading, entries, { total, rest, ends, isSigned }) {
  let level = 0;
  const placed = (entry) => ({ ...entry, from: level, to: ends ? (level += entry.value) : entry.value });
  const lines = entries.map(placed);
  if (rest) lines.push({ ...(ends ? placed(rest) : rest), kind: "rest" });
  if (ends) {
    lines.unshift({ kind: "level", name: "before", text: ends[0], from: 0, to: 0 });
    lines.push({ kind: "level", name: "after", text: ends[1], from: level, to: level });
  }
  const reach = lines.filter((line) => "to" in line).flatMap(({ to, error = 0 }) => [to - error, to + error]);
  const [low, high] = [Math.min(0, ...reach), Math.max(0, ...reach)];
  const part = (length) => (100 * length) / (high - low || 1);
  const span = (kind, a, b) =>
    el("div", { class: kind, style: `left:${part(Math.min(a, b) - low)}%;width:${part(Math.abs(b - a))}%` });
  const marks = ({ kind, from, to, error }) => kind === "level" ? span("mark", to, to) : [
    ends ? [span("link", from, from), span("link onward", to, to)] : low < 0 && span("axis", 0, 0),
    span(to < from ? "bar negative" : "bar", from, to),
    error > 0 && span("error", to - error, to + error),
  ].flat();
  const figure = ({ text, value, error, fraction }) => text ??
    [isSigned && value > 0 && "+", number(value), error > 0 && ` ±${number(error)}`, fraction?.includes("/") && ` = ${fraction}`];
  const row = (line) =>
    el("tr", line.kind ? { class: line.kind } : {},
      el("th", { scope: "row", title: line.name }, line.name, line.id && [" ", el("small", {}, line.id)]),
      el("td", { class: "plot" }, "to" in line && el("div", { class: "track" }, marks(line))),
      el("td", { class: "number" }, figure(line)),
      el("td", { class: "number share" }, "value" in line && share(line.value, total)),
      el("td", { class: "contents" }, line.contents));
  const head = [[heading, ""], ["", "plot"], ["value", "number"], [total === 0 ? "" : "share", "number share"], ["", "contents"]];
  return el("table", { class: "chart", id },
    el("thead", {}, el("tr", {}, head.map(([text, kind]) => el(text ? "th" : "td", { class: kind }, text)))),
    el("tbody", {}, lines.map(row)));
}

// A tree from left to right, with one line for each leaf.
function drawing(lineage, labelOf) {
  const [STEP, LINE, GATE] = [96, 26, 60];
  const parts = [];
  let [leaves, width] = [0, 0];
  const place = (node, x) => {
    if (typeof node === "string" || node[0] === "not") {
      const name = typeof node === "string" ? node : node[1];
      const contents = labelOf(name);
      const label = (name === node ? name : `not ${name}`) + (contents && `  (${contents.length > 48 ? `${contents.slice(0, 48)}…` : contents})`);
      const y = LINE * (leaves++ + 0.5);
      parts.push(svg("text", { x: x + 4, y, class: name === node ? "" : "negated" }, label));
      width = Math.max(width, x + 8 * label.length + 8);
      return y;
    }
    const ys = node.slice(1).map((input) => place(input, x + STEP));
    const y = (ys[0] + ys.at(-1)) / 2;
    parts.push(
      ...ys.map((to) => svg("path", { d: `M${x + GATE} ${y}H${x + (GATE + STEP) / 2}V${to}H${x + STEP}` })),
      svg("rect", { x, y: y - 11, width: GATE, height: 22, rx: 11 }),
      svg("text", { x: x + GATE / 2, y, "text-anchor": "middle" }, `${node[0]} of`));
    return y;
  };
  place(lineage, 1);
  const words = (node) => typeof node === "string" ? node : `${node[0]} (${node.slice(1).map(words).join(", ")})`;
  const picture = svg("svg", { id: "lineage", width, height: LINE * leaves, role: "img", "aria-label": words(lineage) }, parts);
  return el("div", { class: "scroll", tabindex: 0 }, picture);
}
