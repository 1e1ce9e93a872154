// Totals and charts of a group of runs, or of a stage.

import { link } from "../address.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { card, tile } from "../widgets.js";
import { chart } from "./chart.js";

export const isPartial = (group) => group.cost_partial || group.unpriced_calls > 0;

const costText = (group) => format.cost(group.cost_usd, isPartial(group));

export function costOf(group) {
  if (!isPartial(group)) return costText(group);
  const title = "Some of these calls have no price, or their usage is in doubt";
  return h("span.partial", { title }, group.cost_usd == null ? "unknown" : costText(group));
}

export const failedTile = ({ errors, count }, noun, href, isShort) =>
  tile(
    "Failed",
    atLeast(format.percent(count ? errors / count : null), isShort, "Some requests failed and made no run"),
    errors ? h("a", { href }, format.counted(errors, noun)) : format.counted(0, noun),
  );

export const latencyTile = (label, { p50_ms, p95_ms }) =>
  tile(label, format.duration(p50_ms), `p95 ${format.duration(p95_ms)}`);

export const atLeast = (figure, isShort, title = "Some calls' tokens are missing") =>
  isShort && figure !== format.NONE ? h("span.partial", { title }, `≥ ${figure}`) : figure;

export const lacksTokens = (codes, { doubts }) => codes.some((code) => doubts[code]?.about_tokens);

/** A group's sums say that some of it is in doubt, and not of what. */
export function tokensOf(group, tokens) {
  const title = "Some of these calls are in doubt, so tokens may be missing";
  const figure = format.compact(tokens);
  return group.doubted > 0 && tokens ? h("span.partial", { title }, `≈ ${figure}`) : figure;
}

/** `isShort` is for a caller that knows the doubts. */
export const tokensTile = (total, isShort) =>
  tile(
    "Tokens",
    isShort == null
      ? tokensOf(total, total.total_tokens)
      : atLeast(format.compact(total.total_tokens), isShort),
    `${format.compact(total.prompt_tokens)} in · ${format.compact(total.completion_tokens)} out`,
  );

/** Whether the stored runs are a sample that stands for more. */
export const isSampled = ({ count, estimated_runs = count }) => estimated_runs !== count;

export function costTile(total, each = "a run", more = "") {
  // The calls of a long run count when they are made, so a range can have a cost and no run.
  const note = isSampled(total)
    ? `about ${format.cost(total.estimated_cost_usd)} before sampling`
    : total.count > 0 &&
      `${format.cost(total.cost_usd / total.count, isPartial(total))} ${each}${more}`;
  return tile("Cost", costOf(total), total.cost_usd != null && note);
}

const one = (name, color, value, more) => ({ name, color: `var(--${color})`, value, ...more });
const COUNTS = { kind: "bars", show: format.count, axis: format.compact, smallest: 1 };
const CHARTS = {
  volume: {
    ...COUNTS,
    title: "Volume",
    series: [
      one("OK", "stage-0", (p) => p.count - p.errors),
      one("Failed", "bad-fill", (p) => p.errors),
    ],
  },
  runs: { ...COUNTS, title: "Runs", series: [one("Runs", "stage-0", (p) => p.count)] },
  failures: {
    title: "Failure rate",
    kind: "bars",
    show: format.percent,
    series: [one("Failed", "bad-fill", (p) => (p.count ? p.errors / p.count : null))],
  },
  latency: {
    title: "Latency",
    kind: "lines",
    show: format.duration,
    ticks: format.timeTicks,
    smallest: 1,
    series: [
      one("p50", "stage-0", (p) => p.p50_ms),
      one("p95", "stage-2", (p) => p.p95_ms),
      one("p99", "stage-3", (p) => p.p99_ms),
    ],
  },
  cost: {
    title: "Cost",
    kind: "bars",
    show: format.cost,
    series: [one("Cost", "stage-4", (p) => p.cost_usd, { describe: costText })],
  },
  tokens: {
    ...COUNTS,
    title: "Tokens",
    series: [
      one("In", "stage-1", (p) => p.prompt_tokens),
      one("Out", "stage-6", (p) => p.completion_tokens),
    ],
  },
  energy: {
    title: "Energy, estimated range",
    kind: "lines",
    show: format.energy,
    series: [
      one("Energy", "stage-2", (p) => p.energy_kwh, {
        band: (p) => [p.energy_kwh_min, p.energy_kwh_max],
        describe: format.energyRange,
      }),
    ],
  },
};

// The metrics whose changes are marked on each chart. New versions are marked on all.
const MARKED = {
  failures: ["failures"],
  latency: ["latency", "time_to_first_token"],
  cost: ["cost"],
  tokens: ["tokens", "cost"],
};

/**
 * `wanted` names the charts, each with the filters of the list that a click on it opens.
 * The element that is returned has a function `setMarks`.
 */
export function charts({ series: points, step_ms: stepMs }, scope, wanted) {
  const iso = (ms) => new Date(ms).toISOString();
  const setters = [];
  const cards = Object.entries(wanted).map(([name, filters]) => {
    const onPick = ({ start_ms }) => {
      const period = { since: iso(start_ms), until: iso(start_ms + stepMs) };
      location.hash = link("runs", { ...scope, ...period, ...filters });
    };
    const { element, legend, setMarks } = chart({ points, stepMs, onPick, ...CHARTS[name] });
    const applies = ({ metric }) => !metric || MARKED[name]?.includes(metric);
    setters.push((marks) => setMarks(marks.filter(applies)));
    return card(CHARTS[name].title, legend, element);
  });
  const setMarks = (marks) => setters.forEach((set) => set(marks));
  return Object.assign(h("div.charts", cards), { setMarks });
}

/** A card with a few lines, and a link to the whole list. */
export const shortList = (title, href, lines, ...whenEmpty) =>
  card(
    title,
    lines.length > 0 && h("a", { href, "aria-label": `All: ${title}` }, "See all"),
    lines.length ? h("ol.short-list", lines) : h("div.nothing", h("p", whenEmpty)),
  );
