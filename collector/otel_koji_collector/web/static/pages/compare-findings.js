// A finding: what changed, why, and runs that show it.

import { link } from "../address.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";

export const METRICS = {
  latency: { name: "Latency", show: format.duration, worse: "slower", better: "faster" },
  time_to_first_token: {
    name: "First token",
    show: format.duration,
    worse: "later first token",
    better: "earlier first token",
  },
  tokens: { name: "Tokens", show: format.count, worse: "more tokens", better: "fewer tokens" },
  cost: { name: "Cost", show: format.cost, worse: "more expensive", better: "cheaper" },
  failures: {
    name: "Failure rate",
    show: format.percent,
    worse: "more failures",
    better: "fewer failures",
  },
};
export const SIDES = {
  change: ["Before", "After"],
  slowest: ["Others", "Slowest"],
  dearest: ["Others", "Top 5%"],
};
const WORTH_NAMING = 0.1;

export function changeOf({ change }) {
  if (change == null) return "up from 0";
  const rounded = Math.round(change * 100);
  return `${rounded > 0 ? "+" : rounded < 0 ? "−" : ""}${format.count(Math.abs(rounded))}%`;
}

/** `side` is "before" or "after". */
export function figureOf(measure, side) {
  const partial = measure[`${side}_partial`];
  const title = `Partial or in doubt in ${format.counted(partial, "run")}`;
  return [
    METRICS[measure.metric].show(measure[side]),
    partial > 0 && measure[side] != null && h("abbr.partial", { title }, "*"),
  ];
}

export const arrows = (text) => text.replace(/ -> (?=[^>]*$)/, " → ");

function causesOf({ causes, repeats_text }) {
  const named = causes.filter(({ share }, place) => !place || Math.abs(share) >= WORTH_NAMING);
  return [
    named
      .slice(0, 4)
      .map(({ share, text }) =>
        h("li", h("strong", `${Math.round(100 * share)}%`), h("span", arrows(text))),
      ),
    repeats_text && h("li.muted", h("strong"), h("span", arrows(repeats_text))),
  ];
}

export function findingCard(measure, question, scope) {
  const metric = METRICS[measure.metric];
  const top = Math.max(measure.before, measure.after);
  const labels = SIDES[question];
  const side = (name, place) =>
    h(
      "div.finding-side",
      h("span.muted", labels[place]),
      h("span.meter", h(`i.${name}`, { style: { width: `${(100 * measure[name]) / top}%` } })),
      h("span.number", figureOf(measure, name)),
    );
  const examples = (name, place) =>
    h(
      "div",
      h("span.muted", labels[place]),
      measure.examples[name]
        .slice(0, 2)
        .map(({ run_id, trace_id }) => h("a.mono", { href: link(`runs/${run_id}`) }, trace_id)),
    );
  const statistic = {
    median: measure.metric === "latency" ? "Median latency" : "Median time to first token",
    p95: "p95 latency",
    rate: metric.name,
    trimmed_mean: `Typical ${metric.name.toLowerCase()} a run`,
  }[measure.statistic];
  const isMix = measure.causes[0]?.kind === "mix";
  const tone = isMix ? "mix" : measure.verdict;
  return h(
    `li.card.finding.${tone}`,
    h(
      "div.line",
      h("h2.clip", measure.stage == null ? "Whole run" : stageLink(measure.stage, scope)),
      h(`span.badge.${isMix ? "same" : tone}`, isMix ? "another mix" : metric[measure.verdict]),
    ),
    measure.within && h("p.within", `Only ${measure.within_text}`),
    h(
      "p",
      h("span.figure", changeOf(measure)),
      h("span.muted", statistic ?? `${metric.name} a run`),
    ),
    ["before", "after"].map(side),
    h("ul.causes", { "aria-label": "Causes" }, causesOf(measure)),
    h(
      "div.examples",
      h("div", h("span.muted", "Effect"), measure.effect_text),
      ["before", "after"].map(examples),
    ),
  );
}

/** As `findingCard`, in a few lines. */
export const findingLine = (measure, scope) =>
  h(
    "div.finding-line",
    h(
      "div.line",
      h("strong.clip", stageLink(measure.stage, scope)),
      h(`span.badge.${measure.verdict}`, METRICS[measure.metric][measure.verdict]),
      h("span.number", figureOf(measure, "after")),
      h(
        "span.muted.clip",
        "usually ",
        h(
          "a",
          { href: link(`runs/${measure.examples.before[0].run_id}`), title: "A usual run" },
          figureOf(measure, "before"),
        ),
      ),
    ),
    h("ul.causes", causesOf(measure)),
  );
