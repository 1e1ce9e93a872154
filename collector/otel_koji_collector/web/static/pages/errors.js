// The Errors page: failed runs, grouped by stage and by error message without its ids and numbers.

import { link } from "../address.js";
import { h } from "../dom.js";
import { scopeFields, scopeOf } from "../filters.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";
import { get } from "../requests.js";
import { emptyCard, heading, meter, notice, orRefusal, table, withCode } from "../widgets.js";
import { costOf } from "./figures.js";
import { opensFirstLink } from "./run-row.js";

const COLUMNS = [
  "Error",
  "Stage.stage.wide",
  "Runs.count",
  "Spent.number.wide",
  "First seen.number.seen.wider",
  "Last seen.number.seen.wide",
];

const runsOf = (group, scope) => link("runs", { ...scope, error: group.id });

/** Draw a group's error message, and highlight the parts that differ from run to run. */
const pattern = ({ message }) =>
  (message || "(no message)")
    .split(/(\{n\}|\{id\})/)
    .map((part, index) => (index % 2 ? h("span.variable", part) : part));

const where = ({ stage }, scope) => (stage ? stageLink(stage, scope) : "outside every stage");

export const errorLine = (group, scope) =>
  h(
    "li",
    { onclick: opensFirstLink },
    h(
      "div",
      h("div.line", h("a.name.clip", { href: runsOf(group, scope) }, pattern(group))),
      h("div.sub.clip", group.type && `${group.type} `, group.stage && "in ", where(group, scope)),
    ),
    h("span.number.strong", format.counted(group.count, "run")),
  );

/** Warn of requests that failed before any stage. `consequence` says how the page treats them. */
export const failedEarly = ({ failed_early: requests }, consequence) =>
  requests > 0 &&
  notice(
    "warn",
    h("strong", `${format.counted(requests, "request")} failed before any stage or model call. `),
    consequence,
    withCode(" `otel-koji doctor` lists them, and `serve --all-traces` stores them as runs."),
  );

export async function errorsPage({ params, context, signal }) {
  const scope = scopeOf(params);
  return [
    heading("Errors", scopeFields(params, context)),
    await orRefusal(get("/ui/errors", scope, signal), (data) => [
      failedEarly(data, "They made no run, so they are not listed here."),
      data.items.length ? groups(data, scope) : emptyCard("No run failed in this range"),
    ]),
  ];
}

function groups({ items, is_cut }, scope) {
  const most = Math.max(...items.map((group) => group.count));
  const example = ({ run_id, koji_trace_id }) =>
    h("a.mono", { href: link(`runs/${run_id}`) }, koji_trace_id);
  const seen = (kind, time) =>
    h(`td.number.${kind}`, { title: time }, format.clock(time), h("div.sub", format.day(time)));
  const row = (group) =>
    h(
      "tr",
      { onclick: opensFirstLink },
      h(
        "th",
        { scope: "row" },
        h("a.name.wraps", { href: runsOf(group, scope) }, pattern(group)),
        h(
          "div.sub.instances",
          group.type && h("span.badge.failed.clip", group.type),
          h(
            "span.narrow.clip",
            where(group, scope),
            " · ",
            costOf(group),
            ` · last ${format.moment(group.last_seen)}`,
          ),
          group.examples.map(example),
        ),
      ),
      h("td.wide", h(group.stage ? "div.clip" : "div.clip.muted", where(group, scope))),
      h(
        "td.share",
        h(
          "div",
          meter(group.count / most, "bad-fill"),
          h("span.number.strong", format.count(group.count)),
        ),
      ),
      h("td.number.wide", costOf(group)),
      seen("wider", group.first_seen),
      seen("wide", group.last_seen),
    );
  const runs = format.counted(
    items.reduce((sum, group) => sum + group.count, 0),
    "run",
  );
  return h(
    "section.card",
    { "aria-label": "Groups of errors" },
    table("errors.clickable", COLUMNS, h("tbody", items.map(row))),
    h(
      "p.footnote",
      is_cut
        ? `The ${items.length} most common groups, with ${runs}.`
        : `${runs} in ${format.counted(items.length, "group")}.`,
      " Runs that continued after a failed stage are included. Spent is the runs' total cost.",
    ),
  );
}
