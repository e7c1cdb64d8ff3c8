"use strict";
// The pictures of a report. Users' text reaches the page only through `append` and `setAttribute`,
// and never as markup.

// A character that would hide, or turn the text around it about, is shown by its number.
const visible = (text) => text.replace(/[\0-\b\v-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g,
  (letter) => `\\u{${letter.codePointAt(0).toString(16)}}`);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  const present = children.flat(Infinity).filter((child) => child != null && child !== false);
  node.append(...present.map((child) => typeof child === "string" ? visible(child) : child));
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
  if (size >= 1e7) return value.toLocaleString("en", { notation: "compact", compactDisplay: "long", maximumSignificantDigits: 4 });
  return value.toLocaleString("en", size < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 });
}

// How to write a level, and a difference of levels: for a proportion, in per cent and points.
function unitsOf(isPercent) {
  const hundredths = (value) => (100 * value).toLocaleString("en", { maximumSignificantDigits: 3 });
  return isPercent
    ? { level: (value) => `${hundredths(value)}%`, step: (value) => `${hundredths(value)} pts` }
    : { level: number, step: number };
}

function share(value, total) {
  if (total === 0) return "";
  const percent = (100 * value) / total;
  return percent !== 0 && Math.abs(percent) < 0.05 ? "<0.1%" : `${(percent + 0).toFixed(1)}%`;
}

// One bar for each entry, to both sides of a common axis, and `rest` as a last line. With `ends`, the
// worth before and after as text, it is a waterfall, whose axis is measured from the first of those.
// An entry with a `size` has two bars: the upper by its rate, and the lower by its size.
function chart(id, heading, entries, { total, rest, ends, names = [], isSigned, units = unitsOf(false), effects }) {
  let level = 0;
  const placed = (entry) => ({ ...entry, from: level, to: ends ? (level += entry.value) : entry.value });
  const lines = entries.map(placed);
  if (rest) lines.push({ ...(ends ? placed(rest) : rest), kind: "rest" });
  if (ends) {
    lines.unshift({ kind: "level", name: "before", contents: names[0], text: ends[0], from: 0, to: 0 });
    lines.push({ kind: "level", name: "after", contents: names[1], text: ends[1], from: level, to: level });
  }
  const reach = lines.filter((line) => "to" in line).flatMap(({ to, error, size }) => [to - (error ?? 0), to + (error ?? 0), to - (size ?? 0)]);
  const hasEffects = lines.some((line) => line.size != null);
  const [low, high] = [Math.min(0, ...reach), Math.max(0, ...reach)];
  const part = (length) => (100 * length) / (high - low || 1);
  const span = (kind, a, b) =>
    el("div", { class: kind, style: `left:${part(Math.min(a, b) - low)}%;width:${part(Math.abs(b - a))}%` });
  const bar = (kind, from, to) => span(`bar ${kind}${to < from ? " negative" : ""}`, from, to);
  const marks = ({ kind, from, to, error, size }) => kind === "level" ? span("mark", to, to) : [
    ends ? [span("link", from, from), span("link onward", to, to)] : low < 0 && span("axis", 0, 0),
    size == null ? bar("whole", from, to) : [bar("rate", from, to - size), bar("size", to - size, to)],
    error > 0 && span("error", to - error, to + error),
  ].flat();
  const signed = (value) => `${isSigned && value > 0 ? "+" : ""}${units.step(value)}`;
  // The page holds six digits of a value, so a smaller part of it is noise.
  const effect = ({ value }, part) => el("td", { class: "number effect" }, part != null && signed(Math.abs(part) < 1e-5 * Math.abs(value) ? 0 : part));
  const figure = ({ text, value, error, fraction }) => text ??
    [signed(value), error > 0 && ` ±${units.step(error)}`, fraction?.includes("/") && ` = ${fraction}`];
  const row = (line) =>
    el("tr", line.kind ? { class: line.kind } : {},
      el("th", { scope: "row", title: line.name }, line.name, line.id && [" ", el("small", {}, line.id)]),
      el("td", { class: "plot" }, "to" in line && el("div", { class: "track" }, marks(line))),
      el("td", { class: "number" }, figure(line)),
      el("td", { class: "number share" }, "value" in line && share(line.value, total)),
      hasEffects && [effect(line, line.size == null ? null : line.value - line.size), effect(line, line.size)],
      el("td", { class: "contents" }, line.contents));
  const head = [[heading, ""], ["", "plot"], [ends ? "effect" : "value", "number"], [total === 0 ? "" : "share", "number share"],
    ...(hasEffects ? effects.map((name) => [name, "number effect"]) : []), ["", "contents"]];
  return el("table", { class: "chart", id },
    el("thead", {}, el("tr", {}, head.map(([text, kind]) => el(text ? "th" : "td", { class: kind }, text)))),
    el("tbody", {}, lines.map(row)));
}

// A metric over time, with the periods of each state shaded and their mean as a step. `pick` is told a period that is clicked.
function timeline([periods, values], states, names, units, pick) {
  const known = values.filter((value) => value !== null);
  const [low, high] = [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), -Infinity)];
  const y = (value) => high > low ? (100 * (high - value)) / (high - low) : 50;
  const runs = (places) => places.reduce((all, at) => (all.at(-1)?.[1] === at ? all.at(-1)[1]++ : all.push([at, at + 1]), all), []);
  const marks = states.map((places, state) => {
    const present = places.map((at) => values[at]).filter((value) => value !== null);
    const level = present.length > 0 && el("div", { class: "step", style: `top:${y(sum(present) / present.length)}%` });
    return runs(places).map(([start, end]) => el("div", {
      class: `band ${["before", "after"][state]}`,
      style: `left:${(100 * start) / values.length}%;width:${(100 * (end - start)) / values.length}%`,
    }, level && level.cloneNode()));
  });
  const points = values.flatMap((value, at) => value === null ? [] : [`${at + 0.5},${y(value).toFixed(2)}`]);
  const line = svg("svg", { viewBox: `0 0 ${values.length} 100`, preserveAspectRatio: "none" }, svg("polyline", { points: points.join(" ") }));
  const label = `From ${periods[0]} to ${periods.at(-1)} it lies between ${units.level(low)} and ${units.level(high)}.`;
  const plot = el("div", { class: "field", role: "img", "aria-label": label }, marks, line);
  const under = (event) => Math.min(values.length - 1, Math.floor((values.length * (event.clientX - plot.getBoundingClientRect().left)) / plot.clientWidth));
  const reading = el("span", { class: "reading" });
  plot.onpointermove = (event) => reading.textContent = `${periods[under(event)] ?? ""}: ${values[under(event)] == null ? "no value" : units.level(values[under(event)])}`;
  plot.onpointerleave = () => reading.textContent = "";
  plot.onclick = (event) => pick(under(event));
  return el("figure", { id: "series" },
    el("div", { class: "scale" }, el("span", {}, units.level(high)), el("span", {}, units.level(low))), plot,
    el("div", { class: "span" }, el("span", {}, periods[0]), reading, el("span", {}, periods.at(-1))),
    el("figcaption", { class: "note" }, names.map((name, state) => el("span", { class: `key ${["before", "after"][state]}` }, name))));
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
