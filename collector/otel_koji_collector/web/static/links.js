// Where a name leads, the same on every page.

import { link } from "./address.js";
import { h } from "./dom.js";

/** Of a stage or any other place. `scope` may have agent_id, since and until. */
export const stageLink = (name, { agent_id, since, until } = {}) =>
  h("a", { href: link("stage", { name, agent_id, since, until }) }, name);

export const sessionLink = (session_id) =>
  h("a", { href: link("session", { session_id }) }, session_id);

export const userLink = (user_id, scope) =>
  h("a", { href: link("runs", { ...scope, user_id }) }, user_id);

export const labelLink = (key, value, scope) =>
  h("a", { href: link("runs", { ...scope, [`label.${key}`]: value }) }, value);
