// What several views show: items, groups' names, pages and selections.

import { counted, dialog, figure, fill, h, icon } from "./dom.js";

export const CHOICES = [
  { same: true, name: "same", label: "Same", key: "y" },
  { same: false, name: "different", label: "Different", key: "n" },
  { same: null, name: "unsure", label: "Can’t say", key: "u", otherKeys: ["Space"] },
];

export const LONGEST_NAME = 120;

// Steps of the golden angle keep any few groups far apart in colour.
export const hue = (number) => ({ "--hue": (255 + number * 137.508) % 360 });
export const isUnnamed = (group) => group.name === `cluster ${group.number}`;
export const nameOf = (group) => (isUnnamed(group) ? `Group ${group.number}` : group.name);
export const pictureOf = (item, size) => `pictures/${size}/${item.row}`;

export function groupName(group) {
  const name = nameOf(group);
  return h("span.group-name", hue(group.number), h("i.dot"), h("bdi", { title: name }, name));
}

export const groupLink = (group) =>
  h("a.group-link", { href: `#group?number=${group.number}` }, groupName(group));

export function checkedMark({ checked, size }) {
  const label = checked === size ? "Checked" : `${figure(size - checked)} new`;
  return checked && h("small.checked", icon("tick"), label);
}

export function content(item, size = "small") {
  if ("text" in item) return h("span.text", h("span", { dir: "auto" }, item.text));
  return h("img.picture", { src: pictureOf(item, size), alt: item.id, draggable: false });
}

export function enlarge(item) {
  dialog(item.id, h(".enlarged", content(item, "large")));
}

export function preview(item) {
  return h("button.preview", { title: item.id, onclick: () => enlarge(item) }, content(item));
}

export function empty(title, ...advice) {
  return h(".empty", h("span.badge", icon("tick")), h("h2", title), h("p", advice));
}

/** Return the address of this view with some of its settings changed. */
export function here(settings) {
  const [view, query] = location.hash.split("?");
  const merged = { ...Object.fromEntries(new URLSearchParams(query)), ...settings };
  return `${view}?${new URLSearchParams(merged)}`;
}

export function pager({ page, pages }) {
  const link = (to, label) =>
    to >= 0 && to < pages
      ? h("a.button", { href: here({ page: to }) }, label)
      : h("button", { disabled: true }, label);
  const place = h("span", `Page ${figure(page + 1)} of ${figure(pages)}`);
  return pages > 1 && h(".pager", link(page - 1, "Previous"), place, link(page + 1, "Next"));
}

/**
 * Numbers that are ticked, over all pages of a view, and the bar of what to do with them.
 * The bar also tells of those that are not on this page, as `describe(numbers)` puts it.
 */
export class Selection {
  chosen = new Set();
  #boxes = new Map();
  #bar = h(".actions");
  #last = null;
  #buttons = () => [];

  constructor(noun, describe) {
    this.noun = noun;
    this.describe = describe;
  }

  /** Start a page that has these `numbers`, and whose `buttons(chosen)` act on the selection. */
  bar(numbers, buttons) {
    this.#boxes = new Map(numbers.map((number) => [number, null]));
    this.#buttons = buttons;
    this.#show();
    return this.#bar;
  }

  box(number, label) {
    const onclick = (event) => this.toggle(number, event);
    const box = h("input", {
      type: "checkbox",
      checked: this.chosen.has(number),
      ariaLabel: label,
      onclick,
    });
    this.#boxes.set(number, box);
    return h("span.tick", box, icon("tick"));
  }

  /** With Shift, everything from the last click to this one. */
  toggle(number, event) {
    event.stopPropagation();
    const order = [...this.#boxes.keys()];
    const from = event.shiftKey && this.#boxes.has(this.#last) ? this.#last : number;
    const [start, end] = [order.indexOf(from), order.indexOf(number)].sort((a, b) => a - b);
    const action = this.chosen.has(number) ? "delete" : "add";
    for (const each of order.slice(start, end + 1)) this.chosen[action](each);
    this.#last = number;
    this.#show();
  }

  take(numbers = this.#boxes.keys()) {
    for (const number of numbers) this.chosen.add(number);
    this.#show();
  }

  keepOnly(numbers) {
    this.chosen = new Set(numbers.filter((number) => this.chosen.has(number)));
  }

  clear() {
    this.chosen.clear();
    this.#show();
  }

  #show() {
    for (const [number, box] of this.#boxes) if (box) box.checked = this.chosen.has(number);
    const clear = h(
      "button.plain",
      { ariaLabel: "Select none", onclick: () => this.clear() },
      icon("close"),
    );
    const unseen = [...this.chosen].filter((number) => !this.#boxes.has(number));
    const count = [
      h("b", counted(this.chosen.size, this.noun)),
      unseen.length && h("small.warning.unseen", this.describe(unseen)),
    ];
    fill(this.#bar, count, this.#buttons([...this.chosen]), clear).hidden = !this.chosen.size;
  }
}
