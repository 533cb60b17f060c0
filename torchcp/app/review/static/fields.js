// The two things that are typed: a group's name, and words to find.

import { fill, h, icon } from "./dom.js";
import { LONGEST_NAME, here, hue, isUnnamed } from "./parts.js";
import { edit, get } from "./server.js";

/** The view is not drawn again after a new name, so the next one can be typed at once. */
export function nameField(group, seen, properties = {}) {
  const input = h("input", {
    ...properties,
    value: isUnnamed(group) ? "" : group.name,
    placeholder: `Group ${group.number}`,
    ariaLabel: "Name of the group",
    maxLength: LONGEST_NAME,
    dir: "auto",
  });
  const reset = () => (input.value = isUnnamed(group) ? "" : group.name);
  input.onfocus = () => input.select();
  input.onkeydown = ({ key, isComposing }) => {
    if (key === "Escape") reset();
    if ((key === "Escape" || key === "Enter") && !isComposing) input.blur();
  };
  input.onchange = async () => {
    const [typed, old] = [input.value.trim(), group.name];
    const done = typed ? `Named it “${typed}”.` : "Cleared the name.";
    // Cleared, the group keeps its labels under its number, as they may hold earlier edits.
    const name = typed || `cluster ${group.number}`;
    group.name = name; // At once, for the key that follows.
    if (!(await edit(seen, "name", { groups: [group.number], name }, done))) group.name = old;
    if (input !== document.activeElement) reset();
  };
  return h("label.name-field", hue(group.number), h("i.dot"), input, icon("pencil"));
}

/** A box whose words become the view's `find`. `draw(reply)` gives the new content of `list`. */
export function searchField(label, view, query, list, draw) {
  const input = h("input", {
    type: "search",
    placeholder: label,
    ariaLabel: label,
    ariaKeyShortcuts: "/",
    value: query.find ?? "",
    onkeydown: ({ key, isComposing }) => key === "Enter" && !isComposing && input.blur(),
  });
  input.oninput = async () => {
    const find = input.value;
    history.replaceState(null, "", here({ find, page: 0 }));
    const reply = await get(view, { ...query, find, page: 0 });
    if (find === input.value && list.isConnected) fill(list, draw(reply, find.trim()));
  };
  return input;
}
