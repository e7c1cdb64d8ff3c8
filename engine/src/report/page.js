"use strict";
// Users' text reaches the page only through `append` and `setAttribute`, and never as markup.

const PAGE = 200;
const FIRST_PLAYERS = 12;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const addsUp = data.measure !== "Influence";
const rows = new Map(data.rows.map(([place, cells]) => [place.join(), cells]));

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

function showPlan() {
  const known = Object.fromEntries(data.properties);
  const shape = known.hierarchical === "true" ? "hierarchical" : "not hierarchical";
  const joins = known.self_join_free === "true" ? "has no self-join" : "is not free of self-joins";
  byId("classification").append(`Plan: the query is ${shape}, and ${joins}`);
  const titles = { query: "As a rule", witness: "Why it is not hierarchical", stretched: "Stretched", plan: "Steps" };
  for (const [name, title] of Object.entries(titles)) {
    if (known[name]) byId("properties").append(el("dt", {}, title), el("dd", {}, el("pre", { tabindex: 0 }, known[name])));
  }
}

// One bar for each entry, to both sides of a common axis. `rest` is a last line without one.
function chart(id, heading, entries, total, rest) {
  const low = Math.min(0, ...entries.map((entry) => entry.value - (entry.error ?? 0)));
  const high = Math.max(0, ...entries.map((entry) => entry.value + (entry.error ?? 0)));
  const part = (length) => (100 * length) / (high - low || 1);
  const span = (kind, from, to) => el("div", { class: kind, style: `left:${part(from - low)}%;width:${part(to - from)}%` });
  const line = ({ name, value, error, fraction, contents }, isRest) =>
    el("tr", isRest ? { class: "rest" } : {},
      el("th", { scope: "row", title: name }, name),
      el("td", { class: "plot" }, !isRest && el("div", { class: "track" },
        value < 0 ? span("bar negative", value, 0) : span("bar", 0, value),
        low < 0 && span("axis", 0, 0),
        error > 0 && span("error", value - error, value + error))),
      el("td", { class: "number" }, number(value), error > 0 && ` ±${number(error)}`, fraction?.includes("/") && ` = ${fraction}`),
      el("td", { class: "number" }, share(value, total)),
      el("td", { class: "contents", title: contents ?? "" }, contents));
  const head = [[heading, ""], ["", ""], ["value", "number"], [total === 0 ? "" : "share", "number"], ["", "contents"]];
  return el("div", { class: "scroll" }, el("table", { class: "chart", id },
    el("thead", {}, el("tr", {}, head.map(([text, kind]) => el(text ? "th" : "td", { class: kind }, text)))),
    el("tbody", {}, entries.map((entry) => line(entry, false)), rest && line(rest, true))));
}

function rowTables(players) {
  return data.tables.map(([name, columns], table) => {
    const own = players.filter((player) => player.table === table && player.cells);
    return own.length > 0 && el("div", { class: "scroll", tabindex: 0 }, el("table", { class: "rows" },
      el("caption", {}, name),
      el("thead", {}, el("tr", {}, ["row", ...columns].map((column) => el("th", { scope: "col" }, column)))),
      el("tbody", {}, own.map((player) =>
        el("tr", {}, el("th", { scope: "row" }, `${player.id}`), player.cells.map((cell) => el("td", {}, cell)))))));
  });
}

// A tree from left to right, with one line for each leaf.
function drawing(lineage, players) {
  const [STEP, LINE, GATE] = [96, 26, 60];
  const parts = [];
  let [leaves, width] = [0, 0];
  const place = (node, x) => {
    if (typeof node === "string" || node[0] === "not") {
      const name = typeof node === "string" ? node : node[1];
      const contents = players.find((player) => player.name === name)?.contents ?? "";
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

function describe(total, count, method) {
  const value = data.columns[data.value];
  const shared = value === undefined ? "the credit for this answer" : `the value of “${value}”`;
  const route = method === "sample"
    ? "They were sampled: the whiskers are 95% confidence intervals."
    : `They are exact (${method}).`;
  if (!addsUp) return `${counted(count, "player")} with an influence: what this answer loses without that one player. ${route}`;
  return `${counted(count, "player")} ${count === 1 ? "has" : "share"} ${shared}. The ${data.measure} values add up to ${number(total)}. ${route}`;
}

function showAnswer(at, limit = FIRST_PLAYERS) {
  const [cells, method, sumOfAll, totals, leading, lineage, doubt] = data.answers[at];
  const total = addsUp ? sumOfAll : 0;
  const count = sum(totals.map(([, players]) => players));
  const title = el("h2", {}, cells.map((cell, column) => `${data.columns[column]} = ${cell}`).join(", "));
  if (count === 0) return byId("answer").replaceChildren(title, el("p", {}, "No player affects this answer."));

  const all = leading.map(([table, id, value, error, fraction, details]) => {
    const own = table === null ? undefined : rows.get([table, id].join());
    const name = table === null ? id : `${data.tables[table][0]}:${id}`;
    return { table, id, name, value, error, fraction, cells: own, contents: [details, own?.join(", ")].filter(Boolean).join("; ") || undefined };
  });
  const players = all.slice(0, limit);
  // The page holds six digits of each value, so a smaller remainder is noise.
  const left = sumOfAll - sum(players.map((player) => player.value));
  const isNoise = Math.abs(left) < 1e-5 * sum(players.map((player) => Math.abs(player.value)));
  const rest = count > players.length && { name: counted(count - players.length, "other"), value: isNoise ? 0 : left };
  const more = all.length > limit && el("button", { type: "button" }, `Show the leading ${all.length}`);
  if (more) more.onclick = () => {
    showAnswer(at, Infinity);
    filled(byId("players"), { tabindex: -1 }, []).focus();
  };
  const byTable = totals.map(([table, players, value]) =>
    ({ name: table === null ? "groups (BY)" : data.tables[table][0], value, contents: counted(players, "player") }));
  const ofRows = players.filter((player) => player.table !== null);
  const whyNoRows = data.hasTuples ? "Some rows are left out, to keep this file small." : "TUPLES false leaves the rows out.";

  byId("answer").replaceChildren();
  filled(byId("answer"), {}, [
    title, el("p", {}, describe(total, count, data.methods[method])),
    el("h3", {}, "Leading players"),
    note(ofRows.length > 0 ? "A player is a row of the input, named by its table and its position there." : "A player is a group of rows."),
    doubt && el("p", { class: "warning", id: "doubt" }, doubt),
    chart("players", "player", players, total, addsUp && rest), more,
    !more && rest && note(`This report leaves out the ${counted(count - all.length, "smaller player")}.`),
    players.some((player) => player.value < 0) && note("A hatched bar is negative: that player counts against the answer."),
    addsUp && [el("h3", {}, "Totals by table"), chart("totals", "table", byTable, total)],
    ofRows.length > 0 && [el("h3", {}, "Rows of the leading players"), ...rowTables(players), ofRows.some((player) => !player.cells) && note(whyNoRows)],
    data.value === null && [
      el("h3", {}, "When the answer holds"),
      lineage ? drawing(lineage, all) : note("Its lineage is left out: only small Boolean ones of the first answers are drawn."),
    ],
  ]);
}

const list = { texts: data.answers.map(([cells]) => cells.join(" · ")), matches: [], chosen: -1 };
const folded = list.texts.map((text) => text.toLowerCase());

function extend(count) {
  const start = byId("answers").children.length;
  list.matches.slice(start, count).forEach((at, offset) => {
    const item = el("li", { role: "option", id: `answer-${at}`, "aria-selected": false, title: list.texts[at] }, list.texts[at] || "(empty)");
    item.onclick = () => choose(start + offset);
    byId("answers").append(item);
  });
  byId("more").hidden = byId("answers").children.length >= list.matches.length;
}

function choose(place) {
  if (list.matches.length === 0) return;
  const box = byId("answers");
  box.children[list.chosen]?.setAttribute("aria-selected", false);
  list.chosen = Math.max(0, Math.min(place, list.matches.length - 1));
  extend(PAGE * Math.ceil((list.chosen + 1) / PAGE));
  const item = box.children[list.chosen];
  item.setAttribute("aria-selected", true);
  box.setAttribute("aria-activedescendant", item.id);
  box.scrollTop = Math.min(item.offsetTop, Math.max(box.scrollTop, item.offsetTop + item.offsetHeight - box.clientHeight));
  showAnswer(list.matches[list.chosen]);
}

function search() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  list.matches = [...folded.keys()].filter((at) => words.every((word) => folded[at].includes(word)));
  byId("answers").replaceChildren();
  byId("answer").replaceChildren(note("No answer matches the search."));
  extend(PAGE);
  choose(0);
  const missing = data.answerCount - data.answers.length;
  byId("found").textContent = (words.length > 0 ? `${list.matches.length.toLocaleString("en")} of ` : "") +
    counted(data.answers.length, "answer") + (missing > 0 ? `. This report leaves out ${missing.toLocaleString("en")} more.` : "");
}

function onKey(event) {
  const steps = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10 };
  if (event.currentTarget === byId("answers")) Object.assign(steps, { Home: -Infinity, End: byId("answers").children.length - 1 - list.chosen });
  if (!(event.key in steps)) return;
  event.preventDefault();
  choose(list.chosen + steps[event.key]);
}

showPlan();
search();
byId("explanation").hidden = data.answerCount === 0;
byId("search").oninput = search;
byId("search").onkeydown = byId("answers").onkeydown = onKey;
byId("more").onclick = () => extend(byId("answers").children.length + PAGE);
