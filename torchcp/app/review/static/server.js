// Calling the server, and keeping the newest state that it has sent.

import { counted, h, hideToast, problem, toast } from "./dom.js";

const STOPPED =
  "The review has stopped. Every answer that is counted here is saved. " +
  "Run the same command again, and open the address that it prints.";

/** Sends "state" for each newer state, and "groups" when a view of them is out of date. */
export const news = new EventTarget();
export let state = null;
/** Counts the changes under way that will redraw the view. A new name does not. */
export let changing = 0;

let queue = Promise.resolve();
let waiting = 0;
let failures = 0;

export async function request(path, options) {
  const response = await fetch(path, options).catch(() => null);
  // A new run on the same port has another token.
  if (!response || response.status === 403) throw new Error(STOPPED);
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  const message = error ?? `That failed: ${response.statusText}. The terminal may say why.`;
  throw Object.assign(new Error(message), { stale: response.status === 409 });
}

async function call(path, options) {
  const reply = await (await request(`api/${path}`, options)).json();
  if (!state || reply.state.version >= state.version) {
    state = reply.state;
    news.dispatchEvent(new Event("state"));
  }
  return reply;
}

/** Fetch a view, once it can show every change that was asked for. */
export const get = (view, query = {}) =>
  queue.then(() => call(`${view}?${new URLSearchParams(query)}`));

/**
 * Send a change, after any earlier one. Resolves to the reply once it is on disk, or to null.
 * `seen.version` is what a view shows. The view's own changes keep it up to date.
 * Behind a change that fails only a name is sent, so that nothing builds on what did not happen.
 */
export function change(what, body = {}, seen = {}) {
  const [redraws, failed] = [what !== "name", failures];
  changing += redraws;
  waiting += 1;
  hideToast(); // Its Undo would no longer be about what it says.
  document.body.ariaBusy = true;
  queue = queue.then(async () => {
    try {
      if (redraws && failures > failed) return null;
      const sent = JSON.stringify({ version: seen.version ?? state.version, ...body });
      const reply = await call(what, { method: "POST", body: sent });
      seen.version += 1;
      problem(null);
      return reply;
    } catch (error) {
      failures += 1;
      problem(error.message);
      if (error.stale) news.dispatchEvent(new Event("groups"));
      return null;
    } finally {
      changing -= redraws;
      waiting -= 1;
      document.body.ariaBusy = waiting > 0;
    }
  });
  return queue;
}

/** Change the groups as a view has `seen` them, offer to take that back, and perhaps go on. */
export async function edit(seen, what, body, done, next) {
  const reply = await change(what, body, seen);
  if (!reply) return false;
  const reversed = reply.reversed ? ` It reversed ${counted(reply.reversed, "answer")}.` : "";
  toast(done + reversed, h("button", { onclick: undo }, "Undo"));
  if (next) location.hash = next;
  else if (what !== "name") news.dispatchEvent(new Event("groups"));
  return true;
}

export async function undo() {
  if (!state?.undoable && !waiting) return;
  const reply = await change("undo");
  if (!reply) return;
  toast(`Took back the last ${reply.undone}.`);
  news.dispatchEvent(new Event("groups"));
}
