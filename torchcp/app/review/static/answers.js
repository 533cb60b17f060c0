// The answers so far, those that look wrong first. Any can be changed.

import { counted, h } from "./dom.js";
import { CHOICES, empty, groupLink, pager, preview } from "./parts.js";
import { edit, get } from "./server.js";

export async function answers(query) {
  const reply = await get("answers", query);
  if (!reply.total) {
    return empty(
      "No answers yet",
      "They will be listed here. Start with the ",
      h("a", { href: "#questions" }, "questions"),
      ".",
    );
  }
  const section = (suspect, title, advice) => {
    const rows = reply.answers.filter((each) => each.suspect === suspect);
    const heading = h(".heading", h("div", h("h1", title), h("p", advice)));
    return (
      rows.length &&
      h(`section${suspect ? ".suspects" : ""}`, heading, h(".answers", rows.map(row)))
    );
  };
  const { suspects } = reply.state;
  const wrong = `${counted(suspects, "answer")} ${suspects === 1 ? "looks" : "look"} wrong`;
  return h(
    ".listing",
    section(
      true,
      wrong,
      "The items and your other answers speak against these. Change a slip; if you were right, open the group and move the item.",
    ),
    section(
      false,
      counted(reply.total - suspects, suspects ? "other answer" : "answer"),
      "The newest first.",
    ),
    pager(reply),
  );
}

function row({ sides, same }) {
  const items = sides.map((item) => item.row);
  const option = (choice) => {
    const onclick = () =>
      choice.same !== same &&
      edit({}, "answer", { items, same: choice.same }, "Changed the answer.");
    return h(`button.${choice.name}`, { ariaPressed: choice.same === same, onclick }, choice.label);
  };
  return h(
    "article.answer",
    { "data-rows": items.join(" ") },
    sides.map((item) => h(".half", preview(item), groupLink(item.group))),
    h(".switch", CHOICES.map(option)),
  );
}
