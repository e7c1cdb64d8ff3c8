// The answers of a report, and the one that is chosen.

const PAGE = 200;
const FIRST_PLAYERS = 12;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const addsUp = data.measure !== "Influence";
const rows = new Map(data.rows.map(([id, name, contents, ...versions]) => [id, { name, contents, versions }]));

function showPlan() {
  const known = Object.fromEntries(data.properties);
  const shape = known.hierarchical === "true" ? "hierarchical" : "not hierarchical";
  const joins = known.self_join_free === "true" ? "has no self-join" : "is not free of self-joins";
  const titles = { query: "As a rule", witness: "Why it is not hierarchical", stretched: "Stretched", plan: "Steps" };
  const parts = Object.entries(titles).filter(([name]) => known[name])
    .flatMap(([name, title]) => [el("dt", {}, title), el("dd", {}, el("pre", { tabindex: 0 }, known[name]))]);
  document.querySelector("footer").append(el("details", { id: "plan" },
    el("summary", { id: "classification" }, `Plan: the query is ${shape}, and ${joins}`), el("dl", {}, parts)));
}

function rowTables(players) {
  const all = players.flatMap((player) => player.versions);
  return data.sources.map(([name, columns], source) => {
    const ofSource = all.filter(([other]) => other === source);
    const caption = data.isChange ? `${name}: rows that ${source % 2 ? "left" : "arrived"}` : name;
    return ofSource.length > 0 && el("div", { class: "scroll", tabindex: 0 }, el("table", { class: "rows" },
      el("caption", {}, caption),
      el("thead", {}, el("tr", {}, ["row", ...columns].map((column) => el("th", { scope: "col" }, column)))),
      el("tbody", {}, ofSource.map(([, id, cells]) =>
        el("tr", {}, el("th", { scope: "row" }, `${id}`), cells.map((cell) => el("td", {}, cell)))))));
  });
}

function describe(total, count, method, ends) {
  const value = data.columns[data.value];
  const route = method === "sample"
    ? "They were sampled: the whiskers are 95% confidence intervals."
    : `They are exact (${method}).`;
  const players = counted(count, "player");
  if (data.missing) return `${data.missing[1].replace(/^./, (first) => first.toUpperCase())}.`;
  if (ends) {
    const went = value === undefined
      ? `This answer ${[["is not returned", "is new"], ["is gone", "is returned before and after"]][ends[0]][ends[1]]}.`
      : `“${value}” went from ${ends[0]} to ${ends[1]}.`;
    if (count === 0) return ends[0] === ends[1] ? `No change. ${went}` : `${went} No one player has a value.`;
    if (data.isWaterfall) return `${went} The values of ${players} add up to the change, ${total > 0 ? "+" : ""}${number(total)}. ${route}`;
    return `${went} The ${data.measure} values of ${players} need not add up to that. ${route}`;
  }
  const shared = value === undefined ? "the credit for this answer" : `the value of “${value}”`;
  if (count === 0) return "No player affects this answer.";
  if (!addsUp) return `${players} with an influence: what this answer loses without that one player. ${route}`;
  return `${players} ${count === 1 ? "has" : "share"} ${shared}. The ${data.isUncertain ? "expected " : ""}${data.measure} values add up to ${number(total)}. ${route}`;
}

function tabs(at, views, chosen) {
  const open = (place) => {
    showAnswer(at, (place + views.length) % views.length);
    document.querySelector('[role="tab"][aria-selected="true"]').focus();
  };
  const tab = (view, place) => Object.assign(
    el("button", { type: "button", role: "tab", "aria-selected": place === chosen, tabindex: place === chosen ? 0 : -1 }, view[4].dimension),
    { onclick: () => open(place), onkeydown: ({ key }) => /^Arrow(Left|Right)/.test(key) && open(place + (key === "ArrowLeft" ? -1 : 1)) });
  return el("div", { role: "tablist", "aria-label": "Dimensions" }, views.map(tab));
}

function player([key, value, error, fraction, remark]) {
  const row = Array.isArray(key) ? { name: key[0] } : rows.get(key) ?? {};
  const contents = [remark, row.contents].filter(Boolean).join("; ");
  const isRow = !Array.isArray(key);
  return { name: row.name ?? key, id: isRow && row.name != null && key, isRow, value, error, fraction, contents, versions: row.versions ?? [] };
}

function showAnswer(at, tab = 0, limit = FIRST_PLAYERS) {
  const [cells, ...views] = data.answers[at];
  const [method, sumOfAll, totals, leading, { lineage, doubt, finding, dimension, ends, shareless } = {}] = views[tab];
  const count = sum(totals.map(([, players]) => players));
  const top = [
    el("h2", {}, data.missing?.[0] ?? cells.map((cell, column) => `${data.columns[column]} = ${cell}`).join(", ")),
    dimension !== undefined && tabs(at, views, tab),
    finding && el("p", { id: "finding" }, el("strong", {}, finding)),
  ];
  const description = el("p", { id: "description" }, describe(sumOfAll, count, data.methods[method], ends));
  byId("answer").replaceChildren();
  if (count === 0) return filled(byId("answer"), {}, [top, description]);

  const players = leading.slice(0, limit).map(player);
  // The page holds six digits of each value, so a smaller remainder is noise.
  const left = sumOfAll - sum(players.map((shown) => shown.value));
  const isNoise = Math.abs(left) < 1e-5 * sum(players.map((shown) => Math.abs(shown.value)));
  const rest = count > players.length && { name: counted(count - players.length, "other"), value: isNoise ? 0 : left };
  const more = leading.length > limit && el("button", { type: "button" }, `Show the leading ${leading.length}`);
  if (more) more.onclick = () => {
    showAnswer(at, tab, Infinity);
    filled(byId("players"), { tabindex: -1 }, []).focus();
  };
  const byTable = totals.map(([table, players, value]) =>
    ({ name: table === null ? "groups (BY)" : data.sources[2 * table][0], value, contents: counted(players, "player") }));
  const ofRows = players.filter((shown) => shown.isRow);
  const whyNoRows = data.hasTuples ? "Some rows are left out, to keep this file small." : "TUPLES false leaves the rows out.";
  const scale = { total: shareless ? 0 : sumOfAll, isSigned: data.isChange };
  const labelOf = (id) => [rows.get(id)?.name, rows.get(id)?.contents].filter(Boolean).join(", ");

  filled(byId("answer"), {}, [
    top,
    doubt && el("p", { class: "warning", id: "doubt" }, doubt),
    chart("players", data.missing ? "filter" : "player", players, { ...scale, rest: addsUp && rest, ends: data.isWaterfall && ends }), more,
    description,
    note([
      data.missing ? "A player is one of the query’s filters." : ofRows.length === 0 ? "A player is a group of rows." : "A player is a row of the input. Its id is its table and its position there.",
      data.isWaterfall && "Each bar starts where the one above ends, and the axis need not start at 0.",
      players.some((shown) => shown.value < 0) && "A hatched bar is negative.",
      !more && rest && `This report leaves out the ${counted(count - leading.length, "smaller player")}.`,
    ].filter(Boolean).join(" ")),
    addsUp && (ofRows.length > 0 || totals.length > 1) && [el("h3", {}, "Totals by table"), chart("totals", "table", byTable, scale)],
    ofRows.length > 0 && [el("h3", {}, "Rows of the leading players"), ...rowTables(players), ofRows.some((shown) => shown.versions.length === 0) && note(whyNoRows)],
    data.value === null && !data.isChange && [
      el("h3", {}, "When the answer holds"),
      lineage ? drawing(lineage, labelOf) : note("Its lineage is left out: only small Boolean ones of the first answers are drawn."),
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
byId("explanation").classList.toggle("single", data.answerCount === 1);
byId("search").oninput = search;
byId("search").onkeydown = byId("answers").onkeydown = onKey;
byId("more").onclick = () => extend(byId("answers").children.length + PAGE);
