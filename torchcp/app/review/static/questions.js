// Two items side by side, the three answers, and how far the review has come.

import { $, counted, figure, fill, h, icon, keyed } from "./dom.js";
import { chooseTarget } from "./moving.js";
import { CHOICES, content, empty, enlarge, groupLink, hue, pictureOf, preview } from "./parts.js";
import { change, changing, edit, get, news, state } from "./server.js";

// By how far the recent answers moved the groups, as 1 − ARI.
const SIGNS = [
  { from: 0.08, title: "Your answers are changing the groups" },
  { from: 0.02, title: "The groups are settling" },
  { from: 0, title: "A good time to stop", done: true },
];
const LONG_TEXT = 220; // Characters, from which a text is set smaller.

let shown = null;
let fetched = []; // Held, so that the browser keeps the next question's pictures.

export async function questions() {
  await get("state");
  shown = null;
  const view = h(
    ".asking",
    h("h1", "Do these belong in the same group?"),
    h(".pair", { id: "pair", "aria-live": "polite" }),
    h(".choices", CHOICES.map(choiceButton)),
    h(".progress"),
  );
  update(view);
  return view;
}

news.addEventListener("state", () => $(".asking") && update($(".asking")));

async function answer({ same, name }) {
  // A key during a change would answer a question that nobody has seen.
  if (changing || !shown?.length) return;
  if (await change("answer", { items: shown, same })) {
    // No animation: without a GPU, drawing one holds up the next question.
    const button = $(`.choice.${name}`);
    button?.classList.add("taken");
    setTimeout(() => button?.classList.remove("taken"), 160);
  }
}

function choiceButton(choice) {
  const { name, key, label, otherKeys = [] } = choice;
  const ariaKeyShortcuts = [key, ...otherKeys].join(" ");
  const properties = { ariaKeyShortcuts, onclick: () => answer(choice) };
  return keyed(`button.choice.${name}`, key, properties, icon(name), label);
}

function update(view) {
  const [now = [], next = []] = state.questions;
  const rows = now.map((side) => side.row);
  // A question stays as it is while it is being looked at, whatever the learner finds meanwhile.
  if (!rows.length || String(rows) !== String(shown)) {
    fill(view.querySelector(".pair"), rows.length ? now.map(side) : noQuestion());
    shown = rows;
  }
  view.classList.toggle("finished", !rows.length && !state.busy);
  for (const button of view.querySelectorAll(".choice")) button.disabled = !rows.length;
  fill(view.querySelector(".progress"), answersGiven(), groupSizes(), signToStop());
  if (state.kind === "image") {
    const paths = next.flatMap((x) => [
      pictureOf(x, "large"),
      ...x.companions.map((y) => pictureOf(y, "small")),
    ]);
    fetched = paths.map((src) => h("img", { src }));
  }
}

function side(item, at) {
  const { group, companions } = item;
  const stage = h(".stage", content(item, "large"), h("small.id", item.id));
  if (item.text?.length > LONG_TEXT) stage.classList.add("long");
  if (!("text" in item)) stage.onclick = () => enlarge(item);
  const onclick = () => chooseTarget([item.row], null, put);
  return h(
    "article.side",
    { "data-row": item.row, "data-id": item.id },
    stage,
    h(
      ".company",
      h("p", h("small", "Now in"), groupLink(group), h("small.size", counted(group.size, "item"))),
      h(
        ".companions",
        companions.length ? companions.map(preview) : h("small", "No others so far"),
      ),
      keyed("button.put", String(at + 1), { onclick }, "Put it in group…"),
    ),
  );
}

/** Place one item of the question. Even if the same one comes next, its groups are others now. */
async function put(what, body, done) {
  if (!(await edit({}, what, body, done)) || !$(".asking")) return;
  shown = null;
  update($(".asking"));
}

function noQuestion() {
  if (state.busy) return h(".empty", h("span.spinner"), h("p", "Choosing the next questions…"));
  const link = (view) => h("a", { href: `#${view}` }, view);
  return empty(
    "No questions are left",
    "Look over the ",
    link("groups"),
    ", name and check them, and ",
    link("export"),
    ".",
  );
}

function answersGiven() {
  const wrong = `${figure(state.suspects)} ${state.suspects === 1 ? "looks" : "look"} wrong`;
  return h(
    "a.measure",
    { href: "#answers" },
    h("b", counted(state.answers, "answer")),
    state.suspects ? h("small.warning", wrong) : h("small.keys", "Backspace takes one back"),
  );
}

function groupSizes() {
  const rest = state.items - state.sizes.reduce((sum, [, size]) => sum + size, 0);
  const parts = state.sizes.map(([number, size]) => h("i", { ...hue(number), "--share": size }));
  const bar = h(".sizes", parts, rest && h("i.rest", { "--share": rest }));
  return h("a.measure", { href: "#groups" }, h("b", counted(state.groups, "group")), bar);
}

function signToStop() {
  const moved = state.change;
  if (moved === null) {
    return h(
      ".measure.sign",
      h("b", "When to stop"),
      h("small", "A sign appears after some more answers"),
    );
  }
  const { title, done } = SIGNS.find(({ from }) => moved >= from);
  const share = `Recent answers changed the groups by ${Math.round(100 * moved)}%`;
  return h(
    `.measure.sign${done ? ".done" : ""}`,
    h("b", done && icon("tick"), title),
    h("small", share),
  );
}
