// The overview: totals, the first answer to each common question, charts and breakdowns.

import { link, refresh } from "../address.js";
import { h, icon } from "../dom.js";
import { scopeFields, scopeOf, searchField } from "../filters.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";
import { get } from "../requests.js";
import { emptyCard, heading, notice, orRefusal, tile, withCode } from "../widgets.js";
import { recentChanges } from "./attention.js";
import { breakdown } from "./breakdown.js";
import { errorLine, failedEarly } from "./errors.js";
import {
  charts,
  costTile,
  failedTile,
  isSampled,
  lacksTokens,
  latencyTile,
  shortList,
  tokensTile,
} from "./figures.js";
import { largestSaving } from "./largest-saving.js";
import { costOfRun, runLine } from "./run-row.js";
import { spenderLine } from "./spend.js";
import { whyNoRun } from "./welcome.js";

const STREAMING = [
  ["First token", (model) => format.duration(model.first_token_p50_ms)],
  ["Tokens/s", (model) => format.count(model.output_tokens_per_second)],
];

export async function overviewPage({ params, context, signal }) {
  const scope = scopeOf(params);
  return [
    heading(
      "Overview",
      searchField("", (q) => q && (location.hash = link("runs", { ...scope, q }))),
      scopeFields(params, context),
      h("button.button.wide", { id: "refresh", onclick: refresh }, "Refresh"),
    ),
    await orRefusal(get("/ui/overview", scope, signal), (data) =>
      data.total?.count || data.total?.cost_usd
        ? figures(data, scope, context, signal)
        : nothing(data),
    ),
  ];
}

const LEFT_OUT = "They made no run, so these figures leave them out.";

const nothing = (data) => [
  whyNoRun(data.without_run),
  failedEarly(data, LEFT_OUT),
  emptyCard(
    "No run in this range",
    h("p", h("a", { href: link("runs") }, "See all runs, or how to send one")),
  ),
];

function figures(data, scope, context, signal) {
  const named = (section, key) => (group) =>
    group.name
      ? h("a.clip", { href: link(section, { ...scope, [key]: group.name }) }, group.name)
      : "(none)";
  const drawn = charts(data, scope, {
    volume: {},
    failures: { status: "failed" },
    latency: { sort: "latency" },
    cost: { sort: "cost" },
    tokens: { sort: "tokens" },
    energy: {},
  });
  return [
    recentChanges(scope, signal, drawn.setMarks),
    largestSaving(scope, signal),
    totals(
      data,
      scope,
      lacksTokens(
        data.doubts.map(({ code }) => code),
        context,
      ),
    ),
    data.total.outdated_runs > 0 && outdated(data.total.outdated_runs),
    failedEarly(data, LEFT_OUT),
    doubts(data, scope, context),
    answers(data, scope, context),
    drawn,
    breakdown({
      noun: "Stage",
      countName: "Times run",
      groups: data.stage,
      note: "Time is on the critical path, so parallel work counts once",
      nameOf: ({ name, is_stage }) => [
        h("span.clip", stageLink(name, scope)),
        !is_stage && name !== "(untraced)" && h("span.badge.wide", "outside stages"),
      ],
    }),
    breakdown({
      noun: "Agent",
      countName: "Runs",
      groups: data.agent,
      nameOf: named("overview", "agent_id"),
    }),
    breakdown({
      noun: "Model",
      countName: "Calls",
      groups: data.model,
      nameOf: named("runs", "model"),
      extra: data.model.some((model) => model.first_token_p50_ms != null) && STREAMING,
    }),
  ];
}

const totals = ({ total, failed_early }, scope, isShortOfTokens) =>
  h(
    "dl.tiles",
    tile(
      "Runs",
      format.count(total.count),
      isSampled(total)
        ? `about ${format.count(total.estimated_runs)} before sampling`
        : format.counted(total.llm_calls, "LLM call"),
    ),
    failedTile(total, "run", link("errors", scope), failed_early > 0),
    latencyTile("Median latency", total),
    tokensTile(total, isShortOfTokens),
    costTile(total),
    tile(
      "Energy, estimated",
      format.energyRange(total),
      total.energy_kwh != null && `${format.carbonRange(total)} CO₂e`,
    ),
  );

const outdated = (runs) =>
  notice(
    "info",
    `${format.counted(runs, "run")} from before the upgrade will be derived again in the background.`,
    " Until then they are missing from shares of time, search, spenders and errors.",
  );

/**
 * A line for each doubt: how many runs, what it means, and what fixes it. Those that come from a
 * producer hold for all of its runs, so they are a quiet note and no warning.
 */
function doubts({ doubts: found, unpriced }, scope, context) {
  const runs = (filter, text) => h("a", { href: link("runs", { ...scope, ...filter }) }, text);
  const models = unpriced.length > 0 && [
    "No price for ",
    unpriced.map(({ name, calls }, place) => [
      place > 0 && ", ",
      runs({ model: name }, name),
      ` (${format.counted(calls, "call")})`,
    ]),
    ". ",
  ];
  const line = ({ code, runs: count }) =>
    h(
      "p",
      count > 0 && [runs({ doubt: code }, `${format.counted(count, "run")} in doubt`), ". "],
      (code === "no_price" && models) || [context.doubts[code]?.meaning ?? code, " "],
      withCode(context.doubts[code]?.remedy),
    );
  // Runs that an earlier release stored have no doubts until they have been derived again.
  const isUntold = models && !found.some(({ code }) => code === "no_price");
  const all = [
    ...found.toSorted((a, b) => b.runs - a.runs),
    ...(isUntold ? [{ code: "no_price" }] : []),
  ];
  const ofRuns = all.filter((doubt) => !doubt.of_producer);
  return [
    ofRuns.length > 0 && notice("warn", ofRuns.map(line)),
    all
      .filter((doubt) => doubt.of_producer)
      .map((doubt) => h("div.quiet-line", icon("info"), line(doubt))),
  ];
}

function answers({ most_expensive, spenders, errors }, scope, context) {
  const { by, items } = spenders;
  return h(
    "div.short-lists",
    shortList(
      "Most expensive runs",
      link("runs", { ...scope, sort: "cost" }),
      most_expensive.map((run) => runLine(run, costOfRun(run, context))),
      "No run has a known cost.",
    ),
    shortList(
      "Top spenders",
      link("spend", { ...scope, by }),
      items.map((group) => spenderLine(group, by, scope)),
      ["Set ", h("code", "user.id"), " or a label on your runs to see who spends."],
    ),
    shortList(
      "Most common errors",
      link("errors", scope),
      errors.map((group) => errorLine(group, scope)),
      "No run failed.",
    ),
  );
}
