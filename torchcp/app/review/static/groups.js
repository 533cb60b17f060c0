// Every group with a few of its members. Groups are named, searched and merged here.

import { counted, figure, fill, h } from "./dom.js";
import { nameField, searchField } from "./fields.js";
import { Selection, checkedMark, content, isUnnamed, nameOf, pager } from "./parts.js";
import { edit, get, state } from "./server.js";

const met = new Map(); // By number. Groups from several searches may be merged.

export const chosenGroups = new Selection(
  "group",
  (numbers) => `with ${numbers.map((x) => `“${nameOf(met.get(x))}”`).join(", ")}, not shown`,
);

export async function groups(query) {
  const reply = await get("groups", query);
  const list = h("div");
  const checked = `${figure(state.checked.groups)} checked`;
  return h(
    ".listing",
    h(
      ".heading",
      h(
        "div",
        h("h1", `${counted(state.groups, "group")}, ${checked}`),
        h("p", "Type over a name. Open a group to move its items and check it. Tick some to merge."),
      ),
      searchField("Find a group or an item", "groups", query, list, cards),
      reply.doubtful &&
        h("a.button.warning", { href: "#group" }, counted(reply.doubtful, "doubtful item")),
    ),
    fill(list, cards(reply, query.find?.trim())),
  );
}

function cards(reply, find) {
  const seen = { version: reply.state.version };

  const merge = (groups) =>
    edit(seen, "merge", { groups }, `Merged ${counted(groups.length, "group")}.`);

  for (const group of reply.groups) met.set(group.number, group);
  const shown = reply.groups.map((group) => group.number);
  const bar = chosenGroups.bar(shown, (numbers) =>
    h("button.primary", { disabled: numbers.length < 2, onclick: () => merge(numbers) }, "Merge"),
  );
  const href = `#group?${new URLSearchParams({ find })}`;
  return [
    reply.matches && h("a.button.found", { href }, `Show the ${counted(reply.matches, "item")} found`),
    h(
      ".groups",
      reply.groups.map((group) => card(group, seen, find)),
    ),
    !reply.total && h(".empty", h("p", "No group and no item has those words.")),
    pager(reply),
    bar,
  ];
}

function card(group, seen, find) {
  const { number, size, matches, doubtful } = group;
  const facts = [
    h("small", (matches ? `${figure(matches)} of ` : "") + counted(size, "item")),
    checkedMark(group) || (doubtful && h("small.warning", `${figure(doubtful)} doubtful`)),
    !isUnnamed(group) && h("small.number", `#${number}`),
  ];
  const href = `#group?${new URLSearchParams({ number, ...(matches && { find }) })}`;
  return h(
    "article.group",
    { "data-number": number },
    nameField(group, seen),
    h(
      "a",
      { href },
      h("p", facts),
      h(
        ".samples",
        group.samples.map((item) => content(item)),
      ),
    ),
    chosenGroups.box(number, `Select ${nameOf(group)}`),
  );
}
