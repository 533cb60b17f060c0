// Putting items in another group, or in a new one.

import { counted, dialog, fill, h, keyed } from "./dom.js";
import { LONGEST_NAME, content, groupName, nameOf } from "./parts.js";
import { get } from "./server.js";

function move(items, group, send) {
  const done = `Moved ${counted(items.length, "item")} to “${nameOf(group)}”.`;
  send("move", { items, groups: [group.number] }, done);
}

/** A button for each of up to nine groups, which the digits press. */
export function quickTargets(items, groups, from, send) {
  const button = (group, at) => {
    const onclick = () => move(items, group, send);
    const properties = { "data-number": group.number, title: "Move them here", onclick };
    return group.number !== from?.number && keyed("button", `${at + 1}`, properties, groupName(group));
  };
  return h(".nearby", groups.map(button));
}

/** Offer the groups but `from`, the best first. `send(what, body, done)` makes the edit. */
export function chooseTarget(items, from, send) {
  const moved = counted(items.length, "item");
  const list = h(".targets");

  function option(group) {
    const onclick = () => {
      box.close();
      move(items, group, send);
    };
    const disabled = group.number === from?.number;
    const note = disabled ? "The group that is open" : counted(group.size, "item");
    const about = h("span.about", groupName(group), h("small", note));
    return h(
      "button.target",
      { "data-number": group.number, disabled, onclick },
      about,
      group.samples.map((item) => content(item)),
    );
  }

  function newGroup(name) {
    const onclick = () => {
      box.close();
      nameNewGroup(items, send, name);
    };
    return h("button.target.fresh", { onclick }, name ? `A new group “${name}”…` : "A new group…");
  }

  /** List what is typed, and tell whether that is still what the field holds. */
  async function show() {
    const find = input.value.trim();
    const { targets } = await get("targets", { near: items[0], find });
    if (find !== input.value.trim()) return false;
    // Its own name must not send the items to the next best group.
    const isMeant = (group, at) => !at && nameOf(group).toLowerCase() === find.toLowerCase();
    const found = targets.filter((group, at) => group.number !== from?.number || isMeant(group, at));
    fill(list, found.map(option), newGroup(find));
    return true;
  }

  const input = h("input", {
    type: "search",
    placeholder: "Find a group. Enter takes the first",
    ariaLabel: "Find a group",
    autofocus: true,
    oninput: show,
    onkeydown: async (event) => {
      if (event.key !== "Enter" || event.isComposing) return;
      event.preventDefault();
      if ((await show()) && box.open) list.querySelector("button").click();
    },
  });
  const box = dialog(`Move ${moved} to`, input, list);
  show();
}

export function nameNewGroup(items, send, value = "") {
  const moved = counted(items.length, "item");
  const input = h("input", {
    value,
    placeholder: "Its name, if you have one",
    ariaLabel: "Name of the new group",
    maxLength: LONGEST_NAME,
    autofocus: true,
  });
  const onsubmit = (event) => {
    event.preventDefault();
    box.close();
    send("split", { items, name: input.value }, `Made a new group of ${moved}.`);
  };
  const box = dialog(
    `A new group of ${moved}`,
    h("form", { onsubmit }, input, h("button.primary", "Create")),
  );
}
