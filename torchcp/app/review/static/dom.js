// Building the page. Strings only ever become text nodes, so a user's text cannot be markup.

export const $ = (selector) => document.querySelector(selector);

/** Make an element: `h("a.tile", { href }, "text", child)`. Absent children are passed over. */
export function h(spec, ...rest) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  const properties = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("--")) element.style.setProperty(key, value);
    // As a property, a handler that returns false would cancel the event.
    else if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (key.includes("-") || key === "role") element.setAttribute(key, value);
    else element[key] = value;
  }
  return fill(element, rest);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** Make a button or link that a key presses too, and that shows its key. */
export function keyed(spec, key, properties, ...children) {
  const hint = h("kbd", { ariaHidden: true }, key.toUpperCase());
  return h(spec, { ariaKeyShortcuts: key, ...properties }, children, hint);
}

export function icon(name) {
  const make = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const svg = make("svg");
  svg.classList.add("icon");
  svg.ariaHidden = true;
  svg.appendChild(make("use")).setAttribute("href", `#icon-${name}`);
  return svg;
}

export const figure = (count) => count.toLocaleString("en");
export const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;

let fading;

/** Say for a moment what has just happened, perhaps with a button. */
export function toast(message, button) {
  const element = fill($("#toast"), h("span", message), button);
  element.classList.add("shown");
  clearTimeout(fading);
  fading = setTimeout(hideToast, button ? 6000 : 2500);
}

export function hideToast() {
  $("#toast").classList.remove("shown");
}

/** Show an error until the next change succeeds. */
export function problem(message) {
  fill($("#problem"), message).hidden = !message;
}

/** Open a dialog, which Escape or a click beside it closes. */
export function dialog(title, ...content) {
  const close = () => element.close();
  const element = h(
    "dialog",
    { ariaLabel: title, onclose: () => element.remove() },
    h(
      ".sheet",
      h(
        ".title",
        h("h2", title),
        h("button.plain", { ariaLabel: "Close", onclick: close }, icon("close")),
      ),
      content,
    ),
  );
  element.addEventListener("mousedown", ({ target }) => target === element && close());
  // A search box would keep Escape for itself, and the page would drop its selection.
  element.addEventListener("keydown", (event) => {
    event.stopPropagation();
    if (event.key === "Escape" && !event.isComposing) close();
  });
  document.body.appendChild(element).showModal();
  return element;
}
