import { link, refresh } from "../address.js";
import { fill, h, icon } from "../dom.js";
import * as format from "../format.js";
import { labelLink, sessionLink, stageLink, userLink } from "../links.js";
import { get, post } from "../requests.js";
import {
  card,
  copyButton,
  doubtBadge,
  doubtNotices,
  notice,
  piiBadge,
  statusBadge,
  statusMark,
  tile,
  toast,
  withCode,
} from "../widgets.js";
import { itemPanel, spanPanel } from "./inspector.js";
import { promptsCard } from "./run-prompts.js";
import { opensFirstLink } from "./run-row.js";
import { againstUsual, placesStrip } from "./run-time.js";
import { waterfall } from "./waterfall.js";
import { costOf, tokensOf } from "./waterfall-items.js";

const RELATIONS = {
  links_to: "This run links to it",
  linked_from: "It links to this run",
  same_trace: "In the same trace",
};

export async function runPage({ id, context, signal }) {
  let run;
  try {
    run = await get(`/ui/runs/${id}`, {}, signal);
  } catch (error) {
    if (error.status === 409) location.replace(link("runs", { id: decodeURIComponent(id) }));
    throw error;
  }
  const { summary } = run;
  const loadSpan = (span) => get(`/ui/runs/${summary.run_id}/spans/${span.id}`, {}, signal);
  const inspector = h("section.card.inspector", { "aria-label": "Details", tabindex: -1 });
  function inspect(item, byPointer) {
    fill(inspector, item.inside ? itemPanel(item, loadSpan, summary) : spanPanel(item, loadSpan));
    inspector.scrollTop = 0;
    if (byPointer && inspector.getBoundingClientRect().top > innerHeight - 80) {
      scrollBy({
        top: Math.min(inspector.getBoundingClientRect().top - innerHeight + 200, 200),
        behavior: "smooth",
      });
    }
  }
  const size = h(
    "span.muted",
    `${format.counted(run.stages.length, "stage")} · ${format.counted(summary.span_count, "span")}`,
  );
  return [
    h(
      "nav.crumbs",
      { "aria-label": "Breadcrumb" },
      h("a", { href: link("runs") }, "Runs"),
      icon("chevron"),
      h("span.mono", summary.koji_trace_id),
    ),
    h(
      "div.heading",
      h(
        "div.title",
        h("h1.clip", summary.name || "(unnamed)"),
        statusBadge(summary.status),
        summary.interrupted && h("span.badge.running", "interrupted"),
        run.cancelled && h("span.badge.running", "cancelled"),
        doubtBadge(summary.doubts, context),
        piiBadge(summary.pii, true),
      ),
      h(
        "div.actions",
        scoring(run),
        copyButton("Copy envelope", () => JSON.stringify(run.envelope, null, 2)),
        jaeger(summary, context),
      ),
    ),
    identity(summary),
    notices(run, context),
    totals(run, context),
    h(
      "div.split",
      card("Waterfall", size, placesStrip(run), waterfall(run, inspect)),
      inspector,
      h(
        "div.column",
        promptsCard(run, inspect, signal),
        relatedRuns(run),
        againstUsual(run, signal),
      ),
    ),
  ];
}

function identity(summary) {
  const { agent_id, version } = summary;
  const facts = [
    ["Agent", agent_id && h("a", { href: link("runs", { agent_id }) }, agent_id)],
    ["Version", version && h("a", { href: link("runs", { agent_id, version }) }, version)],
    ["Started", h("time", { title: summary.started_at }, format.moment(summary.started_at))],
    ["Request", summary.request_id],
    ["Session", summary.session_id && sessionLink(summary.session_id)],
    ["User", summary.user_id && userLink(summary.user_id)],
    ...Object.entries(summary.labels).map(([key, value]) => [key, labelLink(key, value)]),
    ["OTel trace", h("span.mono", summary.trace_id)],
  ];
  return h(
    "dl.inline",
    facts.map(([name, value]) => value && h("div", h("dt", name), h("dd", value))),
  );
}

function notices({ summary, cancelled }, context) {
  const { status, error, incomplete, interrupted, doubts, unpriced_models: unpriced } = summary;
  return [
    status === "failed" && notice("bad", h("strong", "The run failed: "), error),
    status === "running" &&
      notice(
        "info",
        "The run's root span has not arrived yet. ",
        h("button.more", { onclick: refresh }, "Refresh"),
      ),
    interrupted &&
      notice(
        "info",
        h("strong", "Interrupted. "),
        "It paused for a person; the rest is another run.",
      ),
    cancelled &&
      notice("info", h("strong", "Cancelled. "), "The client went away before the run finished."),
    // A doubt that comes from the producer is the same on every run, so the overview shows it.
    doubtNotices(
      doubts
        .filter((code) => !context.doubts[code]?.of_the_producer)
        .filter((code) => code !== "no_price" || !unpriced.length),
      context,
    ),
    incomplete &&
      !doubts.includes("spans_missing") &&
      notice("warn", "Incomplete: some spans of this run never arrived."),
    unpriced.length > 0 &&
      notice(
        "warn",
        h("strong", `No price for ${unpriced.join(", ")}. `),
        context.doubts.no_price.meaning,
        " ",
        withCode(context.doubts.no_price.remedy),
      ),
  ];
}

function totals({ summary, stages, places, tokens_partial }, context) {
  const costs = new Map();
  for (const { place, usage } of stages)
    costs.set(place, (costs.get(place) ?? 0) + (usage?.cost_usd ?? 0));
  const mostIn = (pairs) => {
    const [name, most] = pairs.reduce((a, b) => (b[1] > a[1] ? b : a), [null, 0]);
    return most > 0 && ["most in ", stageLink(name, summary)];
  };
  const hasTokens = summary.prompt_tokens != null || summary.completion_tokens != null;
  return h(
    "dl.tiles",
    tile(
      "Latency",
      format.duration(summary.duration_ms),
      mostIn(places.map(({ name, ms }) => [name, ms])),
    ),
    summary.time_to_first_token_ms != null &&
      tile("First token", format.duration(summary.time_to_first_token_ms), "last streamed call"),
    tile(
      "Tokens",
      tokensOf(summary, tokens_partial),
      hasTokens &&
        `${format.count(summary.prompt_tokens)} in · ${format.count(summary.completion_tokens)} out`,
    ),
    tile(
      "Cost",
      costOf(summary),
      summary.cost_partial ? costInDoubt(summary, context) : mostIn([...costs]),
    ),
    tile("LLM calls", format.count(summary.llm_calls), summary.models.join(", ")),
    tile(
      "Energy, estimated",
      format.energyRange(summary),
      summary.energy_kwh != null && `${format.carbonRange(summary)} CO₂e`,
    ),
  );
}

function costInDoubt({ doubts: codes, agent_id }, { doubts }) {
  const told = codes.map((code) => doubts[code]).filter((doubt) => doubt?.of_the_producer);
  const title = told.map(({ meaning, remedy }) => `${meaning} ${remedy}`).join("\n");
  const text = "partial or in doubt";
  return title ? h("a", { href: link("overview", { agent_id }), title }, text) : text;
}

function relatedRuns({ related }) {
  const line = (other) =>
    h(
      "li",
      { onclick: opensFirstLink },
      statusMark(other.status),
      h(
        "div",
        h("a.name.clip", { href: link(`runs/${other.run_id}`) }, other.name || "(unnamed)"),
        h("div.sub.clip", `${RELATIONS[other.relation]} · ${other.koji_trace_id}`),
      ),
      h("time.muted.when", format.moment(other.started_at)),
    );
  return related.length > 0 && card("Related runs", null, h("ol.short-list", related.map(line)));
}

function jaeger({ trace_id }, { jaeger_url }) {
  const label = [icon("external"), "Open in Jaeger"];
  if (jaeger_url)
    return h(
      "a.button",
      { href: `${jaeger_url}/trace/${trace_id}`, target: "_blank", rel: "noreferrer" },
      label,
    );
  const hint = "Start the collector with --jaeger-url to link to Jaeger";
  return h("button.button.unset", { title: hint, onclick: () => toast(hint) }, label);
}

function scoring({ summary, score }) {
  const label = h("span");
  const showScore = (value) => (label.textContent = value == null ? "Score" : `Score ${value}`);
  const value = h("input", {
    id: "score",
    type: "number",
    min: 0,
    max: 1,
    step: "any",
    required: true,
    value: score?.score,
  });
  const by = h("input", {
    id: "scored-by",
    required: true,
    maxlength: 255,
    value: score?.scored_by ?? "dashboard",
  });
  const refusal = h("p.bad", { role: "alert" });
  async function save(event) {
    event.preventDefault();
    try {
      await post(`/api/v1/traces/${summary.run_id}/score`, {
        score: value.valueAsNumber,
        scored_by: by.value,
      });
    } catch (error) {
      refusal.textContent = error.message;
      return;
    }
    showScore(value.valueAsNumber);
    dialog.close();
    toast("Score saved");
  }
  const dialog = h(
    "dialog.card",
    { "aria-label": "Score this run", onclose: () => refusal.replaceChildren() },
    h(
      "form",
      { onsubmit: save },
      h("h2", "Score this run"),
      h("label", { for: value.id }, "Quality, from 0 to 1"),
      value,
      h("label", { for: by.id }, "Scored by"),
      by,
      refusal,
      h(
        "div.actions",
        h("button.button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        h("button.button.primary", "Save"),
      ),
    ),
  );
  showScore(score?.score);
  return [h("button.button", { onclick: () => dialog.showModal() }, icon("star"), label), dialog];
}
