// The frame around the views: which one shows, the header, and the keys.

import { answers } from "./answers.js";
import { $, counted, figure, fill, hideToast, icon, problem } from "./dom.js";
import { exports } from "./exports.js";
import { chosenGroups, groups } from "./groups.js";
import { chosenItems, members } from "./members.js";
import { questions } from "./questions.js";
import { changing, get, news, state, undo } from "./server.js";

const VIEWS = { questions, groups, group: members, answers, export: exports };
const WAITING = 100; // Milliseconds between looks at a busy learner: with no question to show,
const WORKING = 1000; // and with one.

let renders = 0;
let drawing = Promise.resolve();
let place;
let looking;

async function render() {
  const [hash, search] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(VIEWS, hash) ? hash : "questions";
  const query = Object.fromEntries(new URLSearchParams(search));
  const mine = ++renders;
  if (place !== `${name} ${query.number}`) selectNone();
  place = `${name} ${query.number}`;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash.startsWith(`#${name}`) ? "page" : null;
  }
  $("main").ariaBusy = true;
  try {
    // One after another, or a view that came late would take the selection from the one shown.
    const draw = () => VIEWS[name](query);
    const view = await (drawing = drawing.then(draw, draw));
    if (mine === renders) fill($("main"), view);
  } finally {
    if (mine === renders) $("main").ariaBusy = false;
  }
}

function selectNone() {
  chosenGroups.clear();
  chosenItems.clear();
}

function showState() {
  document.title = `${state.name} · torchcp review`;
  document.body.dataset.kind = state.kind === "image" ? "pictures" : "texts";
  const skipped = state.skipped ? `, ${figure(state.skipped)} left out` : "";
  const checked = state.checked.items ? `, ${figure(state.checked.items)} checked` : "";
  fill($("#name"), state.name);
  fill($("#size"), counted(state.items, "item") + checked + skipped);
  fill($("#group-count"), figure(state.groups));
  fill($("#answer-count"), figure(state.answers)).classList.toggle("warning", state.suspects > 0);
  fill($("#saved"), state.undoable && state.file && [icon("tick"), `Saved in ${state.file}`]);
  $("#undo").disabled = !state.undoable;
  $("#undo").title = state.undoable ? `Take back the last ${state.undoable} (Backspace)` : "";
  if (state.failure)
    problem(`Your answers are saved, but the groups could not be updated. ${state.failure}`);
  clearTimeout(looking);
  if (state.busy) looking = setTimeout(look, state.questions.length ? WORKING : WAITING);
}

// Nothing is at stake in a look, so a failure waits for the next change to be reported.
const look = () => get("state").catch(() => {});

function onKey(event) {
  const { key, target, repeat } = event;
  const command = event.ctrlKey || event.metaKey;
  if (event.altKey || $("dialog[open]") || target.matches("input:not([type=checkbox])")) return;
  if (key === " " && target.matches("button, input")) return;
  if (command ? key === "z" : key === "Backspace") {
    event.preventDefault();
    if (!repeat) undo();
  } else if (key === "Escape") {
    selectNone();
    hideToast();
  } else if (!command && press(key === " " ? "space" : key.toLowerCase(), repeat)) {
    event.preventDefault();
  }
}

/** Use the control that has this key, if there is one to see. */
function press(key, repeat) {
  const control = [...document.querySelectorAll("main [aria-keyshortcuts]")].find(
    (each) => each.ariaKeyShortcuts.toLowerCase().split(" ").includes(key) && each.offsetParent,
  );
  // A held key, or one during a change, would act on what nobody has seen yet.
  if (control && !repeat && !changing && $("main").ariaBusy !== "true")
    control[control.matches("input") ? "focus" : "click"]();
  return Boolean(control);
}

news.addEventListener("state", showState);
news.addEventListener("groups", () => {
  chosenGroups.clear(); // Their numbers may be other groups' now.
  if ($(".asking")) look();
  else render();
});
$("#undo").onclick = undo;
addEventListener("keydown", onKey);
// A clicked button would keep the focus, and take the space bar for itself.
addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur(), true);
addEventListener("focus", look);
addEventListener("hashchange", () => render().then(() => scrollTo(0, 0)));
addEventListener("unhandledrejection", ({ reason }) => problem(reason.message));
render();
