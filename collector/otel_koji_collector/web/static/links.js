// Links to a stage, a session, a user or a label, so that every page links to them alike.

import { link } from "./address.js";
import { h } from "./dom.js";

/** Link to the page of a stage or another place, keeping the given agent and time range. */
export const stageLink = (name, { agent_id, since, until } = {}) =>
  h("a", { href: link("stage", { name, agent_id, since, until }) }, name);

export const sessionLink = (session_id) =>
  h("a", { href: link("session", { session_id }) }, session_id);

export const userLink = (user_id, scope) =>
  h("a", { href: link("runs", { ...scope, user_id }) }, user_id);

export const labelLink = (key, value, scope) =>
  h("a", { href: link("runs", { ...scope, [`label.${key}`]: value }) }, value);
