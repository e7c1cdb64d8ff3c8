// One answer of a report: its finding, its series, its bars, and what lies behind them.

const FIRST_PLAYERS = 12;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const addsUp = data.measure !== "Influence";
const rows = new Map(data.rows.map(([id, name, contents, ...versions]) => [id, { name, contents, versions }]));

const whenOf = (at) => data.answers[at][1][4]?.when;
const capitalised = (text) => text.replace(/^./, (first) => first.toUpperCase());

// The answers that differ only in their period, in order. Without periods each answer is by itself.
const threads = [...data.answers.keys()].reduce((all, at) => {
  const key = whenOf(at) ? JSON.stringify(whenOf(at)[1]) : at;
  (all.get(key) ?? all.set(key, []).get(key)).push(at);
  return all;
}, new Map());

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
  if (data.missing) return `${capitalised(data.missing[1])}.`;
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

function player([key, value, error, fraction, remark, size, breakdowns = []]) {
  const row = Array.isArray(key) ? { name: key[0] } : rows.get(key) ?? {};
  const contents = [remark, row.contents].filter(Boolean).join("; ");
  const isRow = !Array.isArray(key);
  return { name: row.name ?? key, id: isRow && row.name != null && key, isRow, value, error, fraction, size, breakdowns, contents, versions: row.versions ?? [] };
}

function copyButton(condition) {
  const button = el("button", { type: "button" }, "Copy the condition");
  const bySelecting = () => {
    const box = document.body.appendChild(Object.assign(el("textarea", {}), { value: condition }));
    box.select();
    const isCopied = document.execCommand("copy");
    box.remove();
    button.focus();
    return isCopied;
  };
  button.onclick = async () => {
    const isCopied = await (navigator.clipboard?.writeText(condition).then(() => true, bySelecting) ?? bySelecting());
    button.textContent = isCopied ? "Copied" : "Select the condition above to copy it";
  };
  return button;
}

// A segment's rows by one other column. In a change, the bars are parts of the segment's own change.
function breakdown([item, groups, leftOut], units) {
  const entry = ([name, [oldRows, rows], [before, after], value]) => data.isChange
    ? {
      name,
      value: value ?? (oldRows && rows ? after - before : 0),
      contents: `${oldRows ? units.level(before) : "none"} → ${rows ? units.level(after) : "none"}; ${oldRows.toLocaleString("en")} → ${counted(rows, "row")}`,
    }
    : { name, value: after, contents: counted(rows, "row") };
  const meaning = !data.isChange ? "Each bar is the metric over that group alone."
    : groups[0][3] === null ? "Each bar is the change in that group alone." : "Each bar is that group’s part of this segment’s own change.";
  const table = chart("", item, groups.map(entry), { total: 0, isSigned: data.isChange, units: data.isChange ? units : { step: units.level } });
  table.removeAttribute("id");
  return [table, note(leftOut > 0 ? `${meaning} ${counted(leftOut, "smaller group")} left out.` : meaning)];
}

function segment({ name, breakdowns }, units, isAlone) {
  const panel = el("div", {});
  const choice = el("select", {}, breakdowns.map(([item], at) => el("option", { value: at }, item)));
  choice.onchange = () => panel.replaceChildren(...breakdown(breakdowns[choice.value], units));
  if (breakdowns.length > 0) choice.onchange();
  const isRest = name === "(rest)";
  return (!isRest || breakdowns.length > 0) && el("details", {},
    el("summary", {}, isRest ? (isAlone ? "All rows" : "All other rows") : el("code", {}, name)),
    el("div", { class: "controls" }, breakdowns.length > 0 && el("label", {}, "See it by ", choice), !isRest && copyButton(name)),
    panel);
}

// The series with this answer's states marked, and a choice among the other periods.
function overTime(at, units) {
  const [names, key, series, states] = whenOf(at);
  const thread = threads.get(JSON.stringify(key));
  const distance = (other, period) => Math.min(...whenOf(other)[3][1].map((place) => Math.abs(place - period)));
  const pick = (period) => showAnswer(thread.reduce((best, other) => distance(other, period) < distance(best, period) ? other : best));
  const choice = el("select", { id: "period" }, thread.map((other) =>
    el("option", other === at ? { value: other, selected: "" } : { value: other }, capitalised(whenOf(other)[4] ?? whenOf(other)[0][1]))));
  choice.onchange = () => {
    showAnswer(Number(choice.value));
    byId("period").focus();
  };
  return [
    series !== null && data.series[series][0].length > 2 && timeline(data.series[series], states, names, units, pick),
    thread.length > 1 && el("div", { class: "controls" }, el("label", {}, "Period ", choice)),
  ];
}

// What tells this answer from the others. The finding has its value.
function heading(cells, isTold) {
  const pairs = cells.map((cell, column) => `${data.columns[column]} = ${cell}`);
  return data.missing?.[0] ?? pairs.filter((_, column) => column !== data.value || !isTold || pairs.length > 1 && !data.isChange).join(", ");
}

function showAnswer(at, tab = 0, limit = FIRST_PLAYERS) {
  const [cells, ...views] = data.answers[at];
  const [method, sumOfAll, totals, leading, { lineage, doubt, finding, remarks, dimension, ends, shareless, isPercent, when } = {}] = views[tab];
  const count = sum(totals.map(([, players]) => players));
  const [units, title] = [unitsOf(isPercent), heading(cells, finding)];
  const description = describe(sumOfAll, count, data.methods[method], ends);
  const top = [
    title && el("h2", {}, title),
    el("p", { id: "finding" }, finding ?? description),
    when && overTime(at, units),
    dimension !== undefined && tabs(at, views, tab),
  ].filter(Boolean);
  byId("description").textContent = description;
  byId("answer").replaceChildren();
  if (count === 0) return filled(byId("answer"), {}, top);

  const players = leading.slice(0, limit).map(player);
  const ofRows = players.filter((shown) => shown.isRow);
  const noun = data.missing ? "filter" : data.hasFactors ? "factor" : data.hasEdits ? "change" : data.hasSegments ? "segment" : ofRows.length > 0 ? "row" : "group";
  // The page holds six digits of each value, so a smaller remainder is noise.
  const left = sumOfAll - sum(players.map((shown) => shown.value));
  const isNoise = Math.abs(left) < 1e-5 * sum(players.map((shown) => Math.abs(shown.value)));
  const rest = count > players.length && { name: counted(count - players.length, "other"), value: isNoise ? 0 : left };
  const more = leading.length > limit && el("button", { type: "button" }, `Show the leading ${leading.length}`);
  if (more) more.onclick = () => {
    showAnswer(at, tab, Infinity);
    filled(byId("players"), { tabindex: -1 }, []).focus();
  };
  const byTable = totals.map(([table, players, value]) => table === null
    ? { name: "groups", value, contents: counted(players, "group") }
    : { name: data.sources[2 * table][0], value, contents: counted(players, "row") });
  const whyNoRows = data.hasTuples ? "Some rows are left out, to keep this file small." : "TUPLES false leaves the rows out.";
  const scale = { total: shareless ? 0 : sumOfAll, isSigned: data.isChange, units: unitsOf(isPercent && data.isWaterfall) };
  const effects = [data.isRate ? "by rate" : "per row", "by size"];
  const labelOf = (id) => [rows.get(id)?.name, rows.get(id)?.contents].filter(Boolean).join(", ");
  const segments = data.hasSegments ? players.map((shown) => segment(shown, units, count === 1)).filter(Boolean) : [];

  filled(byId("answer"), {}, [
    top,
    doubt && el("p", { class: "warning", id: "doubt" }, doubt),
    chart("players", noun, players, { ...scale, effects, rest: addsUp && rest, ends: data.isWaterfall && ends, names: when?.[0] ?? data.states ?? [] }), more,
    note([
      data.isWaterfall && "Each bar starts where the one above ends, and the axis need not start at 0.",
      players.some((shown) => shown.size != null) && `Its upper part comes from ${data.isRate ? "the group’s own rate" : "the amount per row"}, and its lower, paler part from the group’s size.`,
      players.some((shown) => shown.value < 0) && "A hatched bar is negative.",
      ofRows.length > 0 && "A row’s id is its table and its position there.",
      !more && rest && `This report leaves out the ${counted(count - leading.length, `smaller ${noun}`)}.`,
    ].filter(Boolean).join(" ")),
    remarks && el("p", { id: "remarks" }, remarks),
    segments.length > 0 && el("section", { id: "segments" }, el("h3", {}, "Look inside"), segments),
    addsUp && (ofRows.length > 0 || totals.length > 1) && [el("h3", {}, "Totals by table"), chart("totals", "table", byTable, scale)],
    ofRows.length > 0 && [el("h3", {}, "The leading rows"), ...rowTables(players), ofRows.some((shown) => shown.versions.length === 0) && note(whyNoRows)],
    data.value === null && !data.isChange && !data.missing && [
      el("h3", {}, "When the answer holds"),
      lineage ? drawing(lineage, labelOf) : note("Its lineage is left out: only small Boolean ones of the first answers are drawn."),
    ],
  ]);
}
