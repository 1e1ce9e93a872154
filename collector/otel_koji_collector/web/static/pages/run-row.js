// Draw a run as a row of the table of runs, or as a line of a short list.

import { link } from "../address.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { sessionLink, stageLink, userLink } from "../links.js";
import { doubtBadge, piiBadge, placed, stageColor, statusMark } from "../widgets.js";
import { atLeast, lacksTokens } from "./figures.js";

export const COLUMNS = [
  "Run",
  "Agent.agent.wide",
  "User, session.who.wider",
  "Stages.stages",
  "Latency.number",
  "Tokens.number.wider",
  "Cost.number.cost",
  "Started.number.started",
];

export const runLink = (run) =>
  h("a.name.clip", { href: link(`runs/${run.run_id}`) }, run.name || "(unnamed)");

/** Handle a click on a row by following its first link, unless the click selected text. */
export const opensFirstLink = (event) =>
  event.target.closest("a, button") ||
  String(getSelection()) ||
  event.currentTarget.querySelector("a")?.click();

export function costOfRun(run, { doubts }) {
  const why = run.doubts.filter((code) => doubts[code]?.about_money);
  const title = run.cost_partial && why.map((code) => doubts[code].meaning).join("\n");
  const isFloor = !why.some((code) => doubts[code].may_overstate);
  const figure =
    run.cost_partial && run.cost_usd == null
      ? "unknown"
      : format.cost(run.cost_usd, run.cost_partial, isFloor);
  return h(run.cost_partial ? "span.partial" : "span", { title }, figure);
}

export function runRow(run, context) {
  return h(
    "tr",
    { onclick: opensFirstLink },
    h(
      "td",
      h(
        "div.identity",
        statusMark(run.status),
        h(
          "div",
          h(
            "div.line",
            runLink(run),
            piiBadge(run.pii),
            doubtBadge(run.doubts, context),
            run.incomplete && h("span.badge.warn", "incomplete"),
            run.interrupted && h("span.badge", "paused"),
          ),
          run.snippet ? snippet(run.snippet) : inputPreview(run),
        ),
      ),
    ),
    h("td.wide", h("div.clip", run.agent_id ?? format.NONE), h("div.sub.clip", run.version)),
    h(
      "td.who.wider",
      h("div.clip", run.user_id && userLink(run.user_id)),
      h("div.sub.clip", run.session_id && sessionLink(run.session_id)),
    ),
    h(
      "td.stages",
      stageBar(run),
      run.stage && run.status !== "failed" ? chosenStage(run) : blame(run),
    ),
    h("td.number.strong", format.duration(run.duration_ms)),
    h(
      "td.number.wider",
      atLeast(format.count(format.tokens(run)), lacksTokens(run.doubts, context)),
    ),
    h("td.number", costOfRun(run, context)),
    h(
      "td.number.started",
      { title: run.started_at },
      h("div", format.clock(run.started_at, true)),
      h("div.sub", format.day(run.started_at)),
    ),
  );
}

const inputPreview = ({ input_preview: input, koji_trace_id }) =>
  input
    ? h("div.sub.clip", { title: input, dir: "auto" }, input)
    : h("div.sub.mono", koji_trace_id);

/** Draw a search snippet. The `parts` at odd indexes are the words that matched. */
const snippet = (parts) =>
  h(
    "div.sub.snippet",
    h(
      "bdi",
      parts.map((part, index) => (index % 2 ? h("mark", part) : part)),
    ),
  );

/** Draw a line of a short list: the run's name, the start of its input, and one figure. */
export const runLine = (run, figure, detail = run.input_preview) =>
  h(
    "li",
    { onclick: opensFirstLink },
    statusMark(run.status),
    h(
      "div",
      h("div.line", runLink(run), h("span.sub.when", format.moment(run.started_at))),
      h("div.sub.clip", { title: detail }, detail || run.koji_trace_id),
    ),
    h("span.number.strong", figure),
  );

function stageBar({ bars, duration_ms }) {
  const total = Math.max(1, duration_ms, ...bars.map((bar) => bar.offset_ms + bar.duration_ms));
  const pieces = bars.map((bar, place) => {
    // A stage that ran beside a longer one takes the lower half, so that both show.
    const beside = bars.slice(0, place).some((other) => overlap(bar, other) > bar.duration_ms / 2);
    const style = { ...placed(bar.offset_ms, bar.duration_ms, total), background: stageColor(bar) };
    return h(beside ? "i.beside" : "i", {
      style,
      title: `${bar.name}: ${format.duration(bar.duration_ms)}`,
    });
  });
  return h(
    "div.stage-bar",
    { role: "img", "aria-label": format.counted(bars.length, "stage") },
    pieces,
  );
}

const overlap = (a, b) =>
  Math.min(a.offset_ms + a.duration_ms, b.offset_ms + b.duration_ms) -
  Math.max(a.offset_ms, b.offset_ms);

/** Draw the duration and cost of the stage that the list is filtered by. */
const chosenStage = ({ stage, agent_id, cost_partial }) =>
  h(
    "div.sub.clip",
    stageLink(stage.name, { agent_id }),
    `: ${format.duration(stage.duration_ms)}`,
    stage.cost_usd != null && `, ${format.cost(stage.cost_usd, cost_partial)}`,
  );

/** Draw the stage that failed, or else the place that delayed the run the most. */
export function blame({ bars: [first], slowest, status, error, duration_ms, agent_id }) {
  if (status === "failed") {
    const stage = first?.status === "failed" && [stageLink(first.name, { agent_id }), ": "];
    return h("div.sub.clip.bad", { title: error }, stage, error);
  }
  if (!slowest || !duration_ms) return null;
  const share = format.percent(slowest.ms / duration_ms);
  return h("div.sub.clip", stageLink(slowest.name, { agent_id }), ` took ${share}`);
}
