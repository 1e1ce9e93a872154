import { change, link } from "../address.js";
import { h, icon } from "../dom.js";
import { ago, choice, momentField } from "../filters.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";
import { get } from "../requests.js";
import { blank, card, heading, notice, table, withCode } from "../widgets.js";
import { changeOf, figureOf, findingCard, SIDES } from "./compare-findings.js";
import { failedEarly } from "./errors.js";

const PERIODS = [
  ["2h..1h 1h..", "Last hour against the hour before"],
  ["12h..6h 6h..", "Last 6 hours against the 6 before"],
  ["48h..24h 24h..", "Last 24 hours against the 24 before"],
  ["14d..7d 7d..", "Last 7 days against the 7 before"],
];
const MODES = {
  version: "Versions",
  time: "Time ranges",
  slowest: "Slowest 5%",
  dearest: "Most expensive 5%",
};
const COLUMNS = {
  latency: "Median latency",
  time_to_first_token: "First token",
  tokens: "Tokens a run",
  cost: "Cost a run",
  failures: "Failure rate",
};
const EVERY_AGENT = "*";
const MAX_FINDINGS = 6;
const MAX_STAGES = 200;
const HOUR_MS = 3_600_000;

export async function comparePage({ params, context, signal }) {
  // Stages of one name in different agents are different work, so the busiest agent comes first.
  const agent = params.agent_id || context.agents[0] || EVERY_AGENT;
  const agent_id = agent === EVERY_AGENT ? null : agent;
  const { items: versions } = await get("/ui/versions", { agent_id }, signal);
  const by = Object.hasOwn(MODES, params.by) ? params.by : versions.length > 1 ? "version" : "time";
  const hasSides = by === "version" || by === "time";
  const usual =
    by === "version" ? [versions[1]?.name, versions[0]?.name] : PERIODS[1][0].split(" ");
  const [before, after] = [params.before || usual[0], params.after || usual[1]];
  const set = (changes) => change({ agent_id: agent, by, before, after, ...changes });
  const mode = ([value, label]) =>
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
        "div.segments.modes",
        { role: "group", "aria-label": "Compare by" },
        Object.entries(MODES).map(mode),
      ),
      choice("Agent", "agent_id", agent, agents, (name) =>
        set(by === "time" ? { agent_id: name } : { agent_id: name, before: null, after: null }),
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
    const sides = hasSides && { before, after, spread: params.spread };
    result = await get("/ui/compare", { agent_id, by, ...sides }, signal);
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
  const sorted = link("runs", { agent_id, sort: by === "slowest" ? "latency" : "cost" });
  const lists = hasSides ? [runsOf(before), runsOf(after)] : [link("runs", { agent_id }), sorted];
  const isEmpty = !hasSides && !result.run.after_runs;
  return [
    top,
    verdict(result, { agent_id }),
    runaways(result),
    !isEmpty && stageTable(result, lists, { agent_id }),
    failedEarly(result, "They count as failed runs here, and are in no list."),
    doubts(result, context),
  ];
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

const runaways = (result) =>
  result.runaways.map(({ sentence, run_id }) =>
    notice("info", sentence, " ", h("a", { href: link(`runs/${run_id}`) }, "See the run")),
  );

const doubts = (result, context) =>
  Object.entries(result.doubts).map(([code, runs]) =>
    notice(
      "warn",
      h("strong", `In ${format.counted(runs, "run")}: `, context.doubts[code]?.meaning ?? code),
      " ",
      withCode(context.doubts[code]?.remedy),
    ),
  );

function verdict({ findings, run, stages, min_samples, question }, scope) {
  const cards = findings.map((finding) => findingCard(finding, question, scope));
  const list = h("ol.findings", { "aria-label": "Largest changes" }, cards.slice(0, MAX_FINDINGS));
  function showAll({ currentTarget }) {
    list.append(...cards);
    currentTarget.remove();
  }
  const found = [
    list,
    cards.length > MAX_FINDINGS &&
      h("button.more", { onclick: showAll }, `Show all ${format.count(cards.length)} findings`),
  ];
  if (question !== "change") {
    if (cards.length) return found;
    if (run.after_runs) return notice("info", "No stage accounts for a tenth of a difference.");
    const priced = question === "dearest" ? " with a cost" : "";
    const need = `An agent needs ${min_samples} finished runs${priced}.`;
    return notice("warn", h("strong", "Too few runs to tell. "), need);
  }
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
    // Failures outside every stage belong to no finding.
    run.measures.map(
      ({ sentence, verdict }) =>
        sentence && notice(verdict === "worse" ? "warn" : "info", h("strong", sentence)),
    ),
    findings.length
      ? found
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

function stageTable({ run, stages, jobs, newest, is_spread, question }, [beforeLink, afterLink], scope) {
  const isChange = question === "change";
  const [first, second] = SIDES[question].map((side) => side.toLowerCase());
  const measured = [run, ...stages].flatMap((row) => row.measures);
  const metrics = Object.keys(COLUMNS).filter((name) => measured.some((m) => m.metric === name));
  const title = (metric) => (metric === "latency" && !isChange ? "Latency a run" : COLUMNS[metric]);
  const columns = ["Stage", "Runs.sizes", ...metrics.map(title)];
  const row = ({ stage, before_runs, after_runs, measures }) => {
    const only = !before_runs ? `only ${second}` : !after_runs ? `only ${first}` : null;
    return h(
      stage == null ? "tr.whole" : "tr",
      h(
        "th",
        { scope: "row" },
        h(
          "div.line",
          h("span.clip", stage == null ? "Whole run" : stageLink(stage, scope)),
          stage != null && only && h("span.badge.warn", only),
        ),
      ),
      h(
        "td.sizes.muted",
        { "data-label": "Runs" },
        pair(format.count(before_runs), format.count(after_runs)),
      ),
      metrics.map((metric, place) =>
        h(
          "td",
          { "data-label": columns[place + 2] },
          cell(
            measures.filter((measure) => measure.metric === metric),
            only && isChange,
            isChange,
          ),
        ),
      ),
    );
  };
  const sizes = h(
    "span.muted",
    h(
      "a",
      { href: beforeLink },
      `${isChange ? format.counted(run.before_runs, "run") : format.count(run.before_runs)} ${first}`,
    ),
    " · ",
    h("a", { href: afterLink }, `${format.count(run.after_runs)} ${second}`),
  );
  const notes = [
    isChange
      ? "A change is coloured when it is 10% or more and too large to be chance; grey ones may be noise."
      : "A stage is coloured when it accounts for a tenth of the difference. Failed runs count too.",
    jobs.length > 1 &&
      "Runs of the same name are compared with each other, so both sides are shown at the same mix.",
    measured.some((m) => m.before_partial || m.after_partial) &&
      "* Partial or in doubt in some runs.",
    is_spread && "Runs are taken from all over each range, at the same hours of the day.",
    newest &&
      `${isChange ? "Each side uses its" : "This uses the"} newest ${format.count(newest)} runs at most.`,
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

function cell([measure, ...others], only, isTested) {
  if (!measure) return h("span.muted", format.NONE);
  const badge = (each, prefix = "") => {
    const title = `${format.count(each.before_samples)} and ${format.count(each.after_samples)} samples`;
    if (each.verdict === "too_few") return h("span.badge.same", { title }, "too few");
    if (each.verdict === "same")
      return h(
        "span.badge.same",
        { title },
        !isTested || Math.abs(each.change ?? 1) < 0.1 ? changeOf(each) : "noise",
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
    h(
      isQuiet ? "span.muted" : "span",
      pair(figureOf(measure, "before"), figureOf(measure, "after")),
    ),
    !only && !isQuiet && badge(measure),
    others
      .filter(({ verdict }) => verdict !== measure.verdict && ["worse", "better"].includes(verdict))
      .map((each) => badge(each, each.statistic === "p95" ? "p95 " : "a run ")),
  );
}
