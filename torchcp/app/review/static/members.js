// The members of one group; or, of all groups, the items that were searched for or are doubtful.

import { counted, dialog, figure, fill, h, icon, keyed } from "./dom.js";
import { nameField, searchField } from "./fields.js";
import { chooseTarget, nameNewGroup, quickTargets } from "./moving.js";
import { Selection, content, empty, enlarge, groupName, here, nameOf, pager } from "./parts.js";
import { edit, get } from "./server.js";

export const chosenItems = new Selection("item", (rows) => `${figure(rows.length)} on other pages`);

export async function members(query) {
  const reply = await get("members", query);
  const back = h("a.back", { href: "#groups" }, icon("back"), "All groups");
  if (reply.gone)
    return h(".listing", back, empty("This group is gone", "Its items are in other groups now."));
  const { group } = reply;
  const seen = { version: reply.state.version };
  const [list, title, advice, tools] = [h("div"), h("h1"), h("p"), h(".contents")];

  async function send(what, body, done) {
    if (await edit(seen, what, body, done)) chosenItems.clear();
  }

  function draw(found, find) {
    fill(title, find ? "Items found" : "Doubtful items");
    fill(advice, describe(found, find));
    const all = `Select all ${figure(found.total)}`;
    fill(
      tools,
      h("button", { onclick: () => chosenItems.take() }, "Select page"),
      find && found.pages > 1 && h("button", { onclick: () => chosenItems.take(found.rows) }, all),
      group && checkButton(group, found.unchecked, find, seen, send),
    );
    chosenItems.keepOnly(found.rows);
    const shown = found.members.map((item) => item.row);
    const bar = chosenItems.bar(shown, (items) => [
      keyed("button.primary", "m", { onclick: () => chooseTarget(items, group, send) }, "Move to…"),
      keyed("button", "s", { onclick: () => nameNewGroup(items, send) }, "Split off"),
      quickTargets(items, found.nearby, group, send),
    ]);
    const tiles = found.members.map((item) => tile(item, !group));
    const none = find
      ? h(".empty", h("p", "No item has those words."))
      : empty("Nothing is left to list", "You have placed or checked nearly every item.");
    return [h(".members", tiles), !found.total && none, pager(found), bar];
  }

  return h(
    ".listing",
    h(".steps", back, group && neighbours(reply)),
    h(
      ".heading",
      h("div", group ? nameField(group, seen, { ariaKeyShortcuts: "r" }) : title, advice),
      searchField("Find an item", "members", query, list, draw),
      group && orderSwitch(query.first),
      tools,
    ),
    fill(list, draw(reply, query.find?.trim())),
  );
}

function describe({ group, total }, find) {
  const items = counted(total, "item");
  if (find) return `${items}${group ? ` of ${figure(group.size)}` : ""}. Select any to move them.`;
  if (!group)
    return `${items}: the least certain fifth, the worst first. Other mistakes lie outside this list.`;
  if (group.checked === group.size) return `${items}, checked. Only you can change this group.`;
  if (group.checked) return `${items}, ${figure(total - group.checked)} new since you checked it.`;
  return `${items}. Select any that don’t belong, then check the group.`;
}

const addressOf = (number) => (number === null ? "#groups" : `#group?number=${number}`);

function neighbours({ previous, next }) {
  const link = (key, number, label) => keyed("a.back", key, { href: addressOf(number) }, label);
  return next !== null && [link("k", previous, "Previous group"), link("j", next, "Next group")];
}

function checkButton(group, unchecked, find, seen, send) {
  function check(checked) {
    const done = `${checked ? "Checked" : "Unchecked"} “${nameOf(group)}”.`;
    edit(seen, "check", { groups: [group.number], checked }, done, checked && addressOf(unchecked));
  }

  function onclick({ detail }) {
    if (detail > 1) return; // A double click's second would land on the next group.
    if (group.checked === group.size) check(false);
    else if (chosenItems.chosen.size) askAboutSelection(group, send, () => check(true));
    else check(true);
  }

  const label = find ? `Check all ${figure(group.size)}` : "Check";
  return group.checked < group.size
    ? keyed("button.primary", "c", { onclick }, icon("tick"), label)
    : keyed("button", "c", { onclick }, "Uncheck");
}

/** Items are selected because they don't belong, and a check says that all do. */
function askAboutSelection(group, send, check) {
  const items = [...chosenItems.chosen];
  const them = items.length === 1 ? "it" : "them";
  const choice = (spec, label, action, autofocus) => {
    const onclick = () => {
      box.close();
      action();
    };
    return h(spec, { onclick, autofocus }, label);
  };
  const box = dialog(
    `${counted(items.length, "item")} still selected`,
    h("p", `A check would keep ${them} in “${nameOf(group)}”.`),
    h(
      ".buttons",
      choice("button.primary", `Move ${them}…`, () => chooseTarget(items, group, send), true),
      choice("button", `Keep ${them} and check`, check, false),
    ),
  );
}

function orderSwitch(current = "typical") {
  const option = (first, label) => {
    const onclick = ({ target }) => (target.href = here({ first, page: 0 })); // With any search.
    return h("a", { href: here({ first, page: 0 }), ariaCurrent: first === current, onclick }, label);
  };
  return h(".switch", option("typical", "Typical first"), option("doubtful", "Doubtful first"));
}

function tile(item, withGroup) {
  const onclick = (event) => {
    event.stopPropagation();
    enlarge(item);
  };
  return h(
    "article.member",
    {
      "data-row": item.row,
      "data-id": item.id,
      onclick: (event) => chosenItems.toggle(item.row, event),
    },
    content(item),
    h(
      "footer",
      withGroup ? groupName(item.group) : h("small.id", { title: item.id }, item.id),
      item.doubtful && h("small.doubt", { title: "Among the least certain fifth" }, "?"),
      item.checked && h("small.checked", { title: "Checked" }, icon("tick")),
    ),
    chosenItems.box(item.row, `Select ${item.id}`),
    h("button.enlarge", { ariaLabel: `Enlarge ${item.id}`, onclick }, icon("enlarge")),
  );
}
