// The list of a report's answers, and the choice among them.

const PAGE = 200;

function showPlan() {
  const known = Object.fromEntries(data.properties);
  const shape = known.hierarchical === "true" ? "hierarchical" : "not hierarchical";
  const joins = known.self_join_free === "true" ? "has no self-join" : "is not free of self-joins";
  const titles = { query: "As a rule", witness: "Why it is not hierarchical", stretched: "Stretched", plan: "Steps" };
  const parts = Object.entries(titles).filter(([name]) => known[name])
    .flatMap(([name, title]) => [el("dt", {}, title), el("dd", {}, el("pre", { tabindex: 0 }, known[name]))]);
  byId("verdict").before(el("p", { id: "description" }));
  byId("method").append(el("details", { id: "plan" },
    el("summary", { id: "classification" }, `Plan: the query is ${shape}, and ${joins}`), el("dl", {}, parts)));
}

// Of the periods of an answer, the finding is shown first, or else the largest change.
const change = (at) => Math.abs(data.answers[at][1][1]);
const firsts = [...threads.values()].map((thread) => thread.reduce((best, at) => !data.isRanked && change(at) > change(best) ? at : best));
const textOf = (at) => data.answers[at][0].filter((_, column) => !whenOf(at) || column !== data.value).join(" · ");
const list = { texts: firsts.map(textOf), matches: [], chosen: -1 };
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
  showAnswer(firsts[list.matches[list.chosen]]);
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
    counted(firsts.length, "answer") + (missing > 0 ? `. This report leaves out ${missing.toLocaleString("en")} more.` : "");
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
byId("explanation").classList.toggle("single", firsts.length === 1 && data.answerCount <= data.answers.length);
byId("search").oninput = search;
byId("search").onkeydown = byId("answers").onkeydown = onKey;
byId("more").onclick = () => extend(byId("answers").children.length + PAGE);
// A sheet of paper cannot be unfolded.
onbeforeprint = () => byId("warnings")?.setAttribute("open", "");
