// One stage, or another place on the critical path: over time, from inside, and at its worst.

import { link } from "../address.js";
import { h } from "../dom.js";
import { scopeFields, scopeOf } from "../filters.js";
import * as format from "../format.js";
import { get } from "../requests.js";
import { card, crumbs, emptyCard, notice, orRefusal, table, tile } from "../widgets.js";
import { shareCell } from "./breakdown.js";
import { charts, costTile, failedTile, latencyTile, shortList, tokensTile } from "./figures.js";
import { runLine } from "./run-row.js";

const UNTRACED = "(untraced)";
const PARTS = {
  calls: { color: "stage-6", text: "Model calls" },
  own: { color: "faint", text: "Its own time" },
  others: { color: "faint", text: "Other spans" },
  span: { color: "stage-2" },
};

export async function stagePage({ params, context, signal }) {
  if (!params.name) throw new Error("The address names no stage.");
  const scope = scopeOf(params);
  const title = h("div.title", h("h1.clip", params.name));
  const body = await orRefusal(
    get("/ui/stage", { ...scope, name: params.name }, signal),
    (data) => {
      title.firstChild.textContent = data.name;
      if (!data.total?.count) return emptyCard("No run in this range has this stage");
      if (!data.total.is_stage && data.name !== UNTRACED)
        title.append(h("span.badge", "outside every stage"));
      return figures(data, scope);
    },
  );
  return [
    crumbs(h("a", { href: link("overview", scope) }, "Overview"), "Stage"),
    h(
      "div.heading",
      title,
      h(
        "div.actions",
        scopeFields(params, context),
        scope.agent_id &&
          h(
            "a.button",
            { href: link("compare", { agent_id: scope.agent_id, by: "slowest" }) },
            "Why are runs slow?",
          ),
      ),
    ),
    body,
  ];
}

function figures(data, scope) {
  const { total } = data;
  const { is_stage } = total;
  const runs = { ...scope, stage: data.name };
  const failed = { ...runs, stage_status: "failed" };
  const spent = total.cost_usd != null || total.unpriced_calls > 0 || total.total_tokens > 0;
  return [
    data.name === UNTRACED &&
      notice(
        "info",
        "The time in a run that no span beneath its root covers: waits, queues, and code that is not instrumented. Wrap that code in a stage to give the time a name.",
      ),
    h(
      "dl.tiles",
      tile(
        is_stage ? "Times run" : "Runs",
        format.count(total.count),
        h("a", { href: link("runs", runs) }, "List the runs"),
      ),
      tile(
        "Share of time",
        format.percent(data.time_share),
        `${format.duration(total.critical_ms)} waited for`,
      ),
      latencyTile("Median time", total),
      is_stage && failedTile(total, "time", link("runs", failed)),
      spent && [
        tokensTile(total),
        costTile(total, "each", ` · ${format.percent(data.cost_share)} of all`),
      ],
    ),
    charts(data, runs, {
      latency: { sort: "stage_time" },
      ...(spent ? { cost: { sort: "stage_cost" } } : { [is_stage ? "volume" : "runs"]: {} }),
      ...(is_stage && { failures: { stage_status: "failed" } }),
    }),
    is_stage && inside(data),
    h(
      "div.short-lists",
      shortList(
        "Slowest here",
        link("runs", { ...runs, sort: "stage_time" }),
        data.slowest.map((run) => runLine(run, format.duration(run.stage.duration_ms))),
        "No run has finished it.",
      ),
      is_stage && [
        shortList(
          "Most expensive here",
          link("runs", { ...runs, sort: "stage_cost" }),
          data.dearest.map((run) =>
            runLine(run, format.cost(run.stage.cost_usd, run.cost_partial)),
          ),
          spent ? "Its calls have no known cost." : "It calls no model.",
        ),
        shortList(
          "Failed here",
          link("runs", failed),
          data.failed.map((run) =>
            runLine(run, format.duration(run.stage.duration_ms), run.stage.error),
          ),
          "It has not failed.",
        ),
      ],
    ),
  ];
}

function inside({ inside: parts, total }) {
  const whole = parts.reduce((sum, part) => sum + part.ms, 0);
  const largest = Math.max(...parts.map((part) => part.ms)) / whole;
  const row = ({ kind, name, ms }) =>
    h(
      "tr",
      h("th", { scope: "row" }, h("div.clip", PARTS[kind].text ?? name)),
      shareCell(ms / whole, largest, PARTS[kind].color),
      h("td.number", format.duration(ms / total.count)),
      h("td.number.wide", format.duration(ms)),
    );
  const columns = ["Part", "Share.share", "Mean.number", "In all.number.wide"];
  return card(
    "Where its time goes",
    h("span.remark.wide", "On the critical path"),
    whole
      ? table("breakdown.inside", columns, h("tbody", parts.map(row)))
      : h("div.nothing", h("p", "No run waited for it: other work always outlasted it.")),
  );
}
