// The Spend page: cost by user, by session, or by the values of a label.

import { change, link } from "../address.js";
import { h } from "../dom.js";
import { scopeFields, scopeOf } from "../filters.js";
import * as format from "../format.js";
import { get } from "../requests.js";
import { emptyCard, heading, orRefusal, table } from "../widgets.js";
import { failedCell, shareCell } from "./breakdown.js";
import { costOf, isPartial, tokensOf } from "./figures.js";
import { opensFirstLink } from "./run-row.js";

const LABEL = "label.";
const HOW_TO_SET = { user: "user.id", session: "session.id" };

export const nounOf = (by) => (by.startsWith(LABEL) ? by.slice(LABEL.length) : by);

/** Link a session to its conversation, and a user or label to its runs, most expensive first. */
export function spenderHref(by, name, scope) {
  if (by === "session") return link("session", { session_id: name });
  const whose = { [by === "user" ? "user_id" : by]: name };
  return link("runs", { ...scope, ...whose, sort: "cost" });
}

export const spenderLine = (group, by, scope) =>
  h(
    "li",
    { onclick: opensFirstLink },
    h(
      "div",
      h("div.line", h("a.name.clip", { href: spenderHref(by, group.name, scope) }, group.name)),
      h(
        "div.sub.clip",
        `${nounOf(by)} · ${format.counted(group.count, "run")}`,
        group.cost_share > 0 && ` · ${format.percent(group.cost_share)} of all spend`,
      ),
    ),
    h("span.number.strong", costOf(group)),
  );

export async function spendPage({ params, context, signal }) {
  const scope = scopeOf(params);
  const by = params.by || "user";
  const ways = new Set(["user", "session", ...context.labels.map((key) => LABEL + key), by]);
  const way = (each) =>
    h(
      "button",
      {
        id: `by-${each}`,
        "aria-pressed": String(each === by),
        onclick: () => change({ by: each }),
      },
      each in HOW_TO_SET ? `${each[0].toUpperCase()}${each.slice(1)}s` : nounOf(each),
    );
  return [
    heading("Spend", scopeFields(params, context)),
    h(
      "div.filters",
      h("div.segments.wrapping", { role: "group", "aria-label": "Group by" }, [...ways].map(way)),
    ),
    await orRefusal(get("/ui/spend", { ...scope, by }, signal), (data) =>
      data.items.length ? spenders(data, scope) : nobody(by),
    ),
  ];
}

const nobody = (by) =>
  emptyCard(
    `No run in this range has a ${nounOf(by)}`,
    by in HOW_TO_SET &&
      h("p", "Set the attribute ", h("code", HOW_TO_SET[by]), " on a run's root span."),
    h("p", "To group by a customer or a feature, serve with ", h("code", "--label KEY"), "."),
  );

function spenders({ by, items, total, is_cut }, scope) {
  const largest = Math.max(...items.map((group) => group.cost_share)) || 1;
  const row = (group) =>
    h(
      "tr",
      { onclick: opensFirstLink },
      h(
        "th",
        { scope: "row" },
        h("div.clip", h("a", { href: spenderHref(by, group.name, scope) }, group.name)),
      ),
      shareCell(group.cost_share, largest, "stage-4"),
      h("td.number.strong", costOf(group)),
      h("td.number.wide", format.count(group.count)),
      h(
        "td.number.wide",
        format.cost(group.cost_usd && group.cost_usd / group.count, isPartial(group)),
      ),
      failedCell(group),
      h("td.number.wider", tokensOf(group, group.total_tokens || null)),
    );
  const noun = nounOf(by);
  const columns = [
    [by in HOW_TO_SET ? noun[0].toUpperCase() + noun.slice(1) : noun],
    "Share of all spend.share",
    "Cost.number",
    `${by === "session" ? "Turns" : "Runs"}.number.wide`,
    "Average.number.wide",
    "Failed.number.wide",
    "Tokens.number.wider",
  ];
  const listed = items.reduce((sum, group) => sum + group.cost_share, 0);
  return h(
    "section.card",
    { "aria-label": "Top spenders" },
    table("breakdown.spenders.clickable", columns, h("tbody", items.map(row))),
    h(
      "p.footnote",
      is_cut ? `The ${items.length} that spent the most` : `All ${format.count(items.length)}`,
      total.cost_usd > 0 && [`: ${format.percent(listed)} of `, costOf(total), " in all"],
      ". ",
      is_cut
        ? "To find another, search the runs for its name."
        : `Runs with no ${noun} are not listed.`,
    ),
  );
}
