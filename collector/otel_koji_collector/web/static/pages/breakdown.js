// A table of groups of runs or calls, with each group's share of the time and of the cost.

import { fill, h } from "../dom.js";
import * as format from "../format.js";
import { card, meter, table } from "../widgets.js";
import { costOf, tokensOf } from "./figures.js";

const FIRST_ROWS = 8;

/**
 * Draw the table. `nameOf(group)` draws the first cell. `extra` adds columns, each a pair of a
 * heading and a function that gives a group's figure.
 */
export function breakdown({ noun, countName, groups, nameOf, note, extra }) {
  if (!groups.length) return null;
  const extras = extra || [];
  const body = h("tbody");
  const largest = (share) => Math.max(...groups.map((group) => group[share])) || 1;
  const scales = { time_share: largest("time_share"), cost_share: largest("cost_share") };
  const shareOf = (group, share, color, figure) =>
    shareCell(group[share], scales[share], color, figure);
  const row = (group) =>
    h(
      "tr",
      h("th", { scope: "row" }, h("div.line", nameOf(group))),
      shareOf(group, "time_share", "stage-0", format.duration(group.time_ms)),
      shareOf(group, "cost_share", "stage-4", costOf(group)),
      h("td.number.wide", format.count(group.count)),
      failedCell(group),
      h("td.number.wide", format.duration(group.p50_ms)),
      h("td.number.wide", format.duration(group.p95_ms)),
      h("td.number.wider", tokensOf(group, group.total_tokens + group.embedding_tokens || null)),
      extras.map(([, figure]) => h("td.number.widest", figure(group))),
    );

  let [order, limit] = ["time_share", FIRST_ROWS];
  const sorter = (share, label) =>
    h("button", { "data-share": share, onclick: () => ((order = share), draw()) }, label);
  const sorters = [sorter("time_share", "Time"), sorter("cost_share", "Cost")];
  const more =
    groups.length > limit &&
    h("button.more", {
      onclick: () => ((limit = limit === FIRST_ROWS ? Infinity : FIRST_ROWS), draw()),
    });
  function draw() {
    const sorted = groups.toSorted((a, b) => b[order] - a[order]);
    fill(body, sorted.slice(0, limit).map(row));
    for (const button of sorters)
      button.setAttribute("aria-pressed", String(button.dataset.share === order));
    if (more)
      more.textContent = limit === FIRST_ROWS ? `Show ${groups.length - limit} more` : "Show fewer";
  }
  draw();
  const columns = [
    noun,
    "Share of time.share",
    "Share of cost.share",
    `${countName}.number.wide`,
    "Failed.number.wide",
    "p50.number.wide",
    "p95.number.wide",
    "Tokens.number.wider",
    ...extras.map(([name]) => `${name}.number.widest`),
  ];
  return card(
    `By ${noun.toLowerCase()}`,
    [
      note && h("span.remark.wide", note),
      h("div.segments", { role: "group", "aria-label": "Sort by" }, sorters),
    ],
    table(extras.length ? "breakdown.crowded" : "breakdown", columns, body),
    more,
  );
}

export const shareCell = (share, largest, color, figure) =>
  h(
    "td.share",
    h(
      "div",
      meter(share / largest, color),
      h("span.number.strong", share > 0 && format.percent(share)),
      figure && h("span.number.muted.wide", figure),
    ),
  );

export const failedCell = ({ errors, count }) =>
  h(
    errors ? "td.number.wide.bad" : "td.number.wide.muted",
    format.percent(count ? errors / count : null),
  );
