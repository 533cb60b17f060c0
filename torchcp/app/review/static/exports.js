// The files to leave with.

import { counted, h, icon, problem, toast } from "./dom.js";
import { get, request, state } from "./server.js";

export async function exports() {
  await get("state");
  const offer = (symbol, title, text, ...buttons) =>
    h(
      "article.offer",
      h("span.badge", icon(symbol)),
      h("h2", title),
      h("p", text),
      h(".buttons", buttons),
    );
  const code = (text) => h("code", text);
  return h(
    ".listing",
    h(
      ".heading",
      h(
        "div",
        h("h1", "Export"),
        h(
          "p",
          `${counted(state.items, "item")} in ${counted(state.groups, "group")}, with every change so far.`,
        ),
      ),
    ),
    h(
      ".offers",
      offer(
        "table",
        "Table",
        "Your items with their own columns, then each one’s group, its name and the confidence.",
        button("groups.xlsx", ".primary"),
        button("groups.csv"),
      ),
      state.kind === "image" &&
        offer(
          "folder",
          "Folders",
          "Copies of the pictures, in a folder for each group’s name. The originals stay as they are.",
          button("folders.zip"),
        ),
      offer(
        "report",
        "Report",
        "One page that shows the groups and their members. It opens anywhere, so you can pass it on.",
        button("report.html"),
      ),
      offer(
        "model",
        "Model",
        [
          "Places new items in these groups: ",
          code("torchcp assign model.safetensors NEW --out placed.csv"),
        ],
        button("model.safetensors"),
      ),
    ),
    state.file
      ? h(
          "p.note",
          "Your work is already in ",
          code(state.file),
          " and the files beside it. The same command comes back to exactly these groups.",
        )
      : h(
          "p.note",
          "The demo forgets its answers. Sort your own files with ",
          code("torchcp review photos/ --answers answers.csv"),
        ),
  );
}

function button(name, style = "") {
  const element = h(`button${style}`, name);
  element.onclick = async () => {
    element.disabled = element.ariaBusy = true;
    try {
      // Not a plain link, which would save an error message under the file's name.
      const href = URL.createObjectURL(await (await request(`export/${name}`)).blob());
      h("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      toast(`Downloaded ${name}.`);
    } catch (error) {
      problem(error.message);
    }
    element.disabled = element.ariaBusy = false;
  };
  return element;
}
