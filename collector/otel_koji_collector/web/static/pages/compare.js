import { change, link } from "../address.js";
import { h, icon } from "../dom.js";
import { ago, choice, momentField } from "../filters.js";
import * as format from "../format.js";
import { get } from "../requests.js";
import { blank, card, heading, notice, table } from "../widgets.js";

const METRICS = {
  latency: { name: "Latency", show: format.duration, worse: "slower", better: "faster" },
  tokens: { name: "Tokens", show: format.count, worse: "more tokens", better: "fewer tokens" },
  cost: { name: "Cost", show: format.cost, worse: "dearer", better: "cheaper" },
  failures: {
    name: "Failure rate",
    show: format.percent,
    worse: "more failures",
    better: "fewer failures",
  },
};
const PERIODS = [
  ["2h..1h 1h..", "Last hour against the hour before"],
  ["12h..6h 6h..", "Last 6 hours against the 6 before"],
  ["48h..24h 24h..", "Last 24 hours against the 24 before"],
  ["14d..7d 7d..", "Last 7 days against the 7 before"],
];
const EVERY_AGENT = "*";
const MAX_FINDINGS = 6;
const MAX_STAGES = 200;
const HOUR_MS = 3_600_000;

export async function comparePage({ params, context, signal }) {
  // Stages of one name in different agents are different work, so the busiest agent comes first.
  const agent = params.agent_id || context.agents[0] || EVERY_AGENT;
  const agent_id = agent === EVERY_AGENT ? null : agent;
  const { items: versions } = await get("/ui/versions", { agent_id }, signal);
  const by =
    params.by === "time" || params.by === "version"
      ? params.by
      : versions.length > 1
        ? "version"
        : "time";
  const usual =
    by === "version" ? [versions[1]?.name, versions[0]?.name] : PERIODS[1][0].split(" ");
  const [before, after] = [params.before || usual[0], params.after || usual[1]];
  const set = (changes) => change({ agent_id: agent, by, before, after, ...changes });
  const mode = (value, label) =>
    h(
      "button",
      {
        id: `by-${value}`,
        "aria-pressed": String(by === value),
        onclick: () => set({ by: value, before: null, after: null }),
      },
      label,
    );
  const agents = [...context.agents.map((name) => [name, name]), [EVERY_AGENT, "All agents"]];
  const named = versions.map(({ name, runs }) => [
    name,
    `${name} (${format.counted(runs, "run")})`,
  ]);
  const top = [
    heading("Compare"),
    h(
      "div.filters",
      h(
        "div.segments",
        { role: "group", "aria-label": "Compare by" },
        mode("version", "Versions"),
        mode("time", "Time ranges"),
      ),
      choice("Agent", "agent_id", agent, agents, (name) =>
        set(by === "version" ? { agent_id: name, before: null, after: null } : { agent_id: name }),
      ),
      by === "time" && periodControls(before, after, set),
      by === "version" &&
        before && [
          choice("Before", "before", before, named, (name) => set({ before: name })),
          choice("After", "after", after, named, (name) => set({ after: name })),
        ],
    ),
  ];
  if (!before || !after) {
    const how = h(
      "p",
      "Set ",
      h("code", "service.version"),
      " or ",
      h("code", "koji.agent.version"),
      " on your runs, or compare two time ranges.",
    );
    return [top, h("div.card", blank("Two versions are needed", how))];
  }
  let result;
  try {
    result = await get("/ui/compare", { agent_id, by, before, after }, signal);
  } catch (error) {
    if (error.status !== 400) throw error;
    return [
      top,
      h("div.card", blank("These cannot be compared", h("p", { role: "alert" }, error.message))),
    ];
  }
  const runsOf = (side) => {
    const [since, until] = side.split("..");
    return link(
      "runs",
      by === "version" ? { agent_id, version: side } : { agent_id, since, until },
    );
  };
  return [top, verdict(result), stageTable(result, runsOf(before), runsOf(after))];
}

function periodControls(before, after, set) {
  const isCustom = /^\d{4}-|^\.\./.test(before);
  function pick(value) {
    const custom = [`${ago(12 * HOUR_MS)}..${ago(6 * HOUR_MS)}`, `${ago(6 * HOUR_MS)}..`];
    const [before, after] = value === "custom" ? custom : value.split(" ");
    set({ before, after });
  }
  const ends = (label, name, range) => {
    const [since, until = ""] = range.split("..");
    return h(
      "div.filters",
      momentField(`${label}, from`, `${name}-since`, since, (value) =>
        set({ [name]: `${value}..${until}` }),
      ),
      momentField("to", `${name}-until`, until, (value) => set({ [name]: `${since}..${value}` })),
    );
  };
  return [
    choice(
      "Period",
      "period",
      isCustom ? "custom" : `${before} ${after}`,
      [...PERIODS, ["custom", "Custom"]],
      pick,
    ),
    isCustom && [ends("Before", "before", before), ends("After", "after", after)],
  ];
}

function verdict({ findings, run, stages, min_samples }) {
  if (run.measures.every((measure) => measure.verdict === "too_few")) {
    const sizes = `${format.count(run.before_runs)} before and ${format.count(run.after_runs)} after`;
    return notice(
      "warn",
      h("strong", "Too few runs to tell. "),
      `There are ${sizes}; each side needs at least ${min_samples}.`,
    );
  }
  const lone = stages.filter((row) => !row.before_runs || !row.after_runs).length;
  return [
    findings.length
      ? h(
          "ol.findings",
          { "aria-label": "Largest changes" },
          findings.slice(0, MAX_FINDINGS).map(finding),
        )
      : notice(
          "info",
          h(
            "strong",
            `No stage ${lone ? "that ran on both sides " : ""}changed by more than noise.`,
          ),
        ),
    lone > 0 && notice("warn", `${format.counted(lone, "stage")} ran on one side only.`),
  ];
}

function finding(measure) {
  const metric = METRICS[measure.metric];
  const top = Math.max(measure.before, measure.after);
  const side = (label, value, kind) =>
    h(
      "div.side-by-side",
      h("span.muted", label),
      h("span.meter", h(kind, { style: { width: `${(100 * value) / top}%` } })),
      h("span.number", metric.show(value)),
    );
  const statistic = {
    median: "Median latency",
    p95: "p95 latency",
    mean: `${metric.name} a run`,
    rate: metric.name,
  }[measure.statistic];
  return h(
    `li.card.finding.${measure.verdict}`,
    h(
      "div.line",
      h("h2.clip", measure.stage),
      h(`span.badge.${measure.verdict}`, metric[measure.verdict]),
    ),
    h("p", h("span.figure", changeOf(measure)), h("span.muted", statistic)),
    side("Before", measure.before, "i"),
    side("After", measure.after, "i.after"),
  );
}

function changeOf({ change }) {
  if (change == null) return "up from 0";
  const rounded = Math.round(change * 100);
  return `${rounded > 0 ? "+" : rounded < 0 ? "−" : ""}${format.count(Math.abs(rounded))}%`;
}

function stageTable({ run, stages, newest }, beforeLink, afterLink) {
  const columns = [
    "Stage",
    "Runs.sizes",
    "Median latency",
    "Tokens a run",
    "Cost a run",
    "Failure rate",
  ];
  const row = ({ stage, before_runs, after_runs, measures }) => {
    const only = !before_runs ? "only after" : !after_runs ? "only before" : null;
    return h(
      stage == null ? "tr.whole" : "tr",
      h(
        "th",
        { scope: "row" },
        h(
          "div.line",
          h("span.clip", stage ?? "Whole run"),
          stage != null && only && h("span.badge.warn", only),
        ),
      ),
      h(
        "td.sizes.muted",
        { "data-label": "Runs" },
        pair(format.count(before_runs), format.count(after_runs)),
      ),
      Object.keys(METRICS).map((metric, place) =>
        h(
          "td",
          { "data-label": columns[place + 2] },
          cell(
            measures.filter((measure) => measure.metric === metric),
            only,
          ),
        ),
      ),
    );
  };
  const sizes = h(
    "span.muted",
    h("a", { href: beforeLink }, `${format.counted(run.before_runs, "run")} before`),
    " · ",
    h("a", { href: afterLink }, `${format.count(run.after_runs)} after`),
  );
  const notes = [
    "A change is coloured when it is 10% or more and too large to be chance; grey ones may be noise.",
    newest && `Each side uses its newest ${format.count(newest)} runs at most.`,
    stages.length > MAX_STAGES && `The ${MAX_STAGES} stages that changed most are shown.`,
  ];
  const body = h("tbody", row(run), stages.slice(0, MAX_STAGES).map(row));
  return card(
    "Stage by stage",
    sizes,
    table("comparison", columns, body),
    h("p.footnote", notes.filter(Boolean).join(" ")),
  );
}

const pair = (before, after) =>
  h("span.pair", before, icon("arrow"), h("span.unseen", " to "), after);

function cell([measure, tail], only) {
  if (!measure) return h("span.muted", format.NONE);
  const { show } = METRICS[measure.metric];
  const badge = (each, prefix = "") => {
    const title = `${format.count(each.before_samples)} and ${format.count(each.after_samples)} samples`;
    if (each.verdict === "too_few") return h("span.badge.same", { title }, "too few");
    if (each.verdict === "same")
      return h(
        "span.badge.same",
        { title },
        Math.abs(each.change ?? 1) < 0.1 ? changeOf(each) : "noise",
      );
    return h(
      `span.badge.${each.verdict}`,
      { title },
      prefix,
      changeOf(each),
      h("span.unseen", ` ${each.verdict}`),
    );
  };
  const isQuiet = measure.verdict === "same" && measure.before === measure.after;
  return h(
    "div.change",
    h(isQuiet ? "span.muted" : "span", pair(show(measure.before), show(measure.after))),
    !only && !isQuiet && badge(measure),
    tail &&
      tail.verdict !== measure.verdict &&
      ["worse", "better"].includes(tail.verdict) &&
      badge(tail, "p95 "),
  );
}
