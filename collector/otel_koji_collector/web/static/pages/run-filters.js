// The filters above the list of runs. The rarer ones wait behind a button until one is set.

import { change, link } from "../address.js";
import { h, icon } from "../dom.js";
import { anyOf, choice, entry, scopeFields, searchField } from "../filters.js";

const COMMON = ["q", "id", "agent_id", "since", "until", "status", "model", "min_latency_ms"];
const RARER = [
  ...["user_id", "session_id", "stage", "stage_status", "stage_min_ms", "min_cost_usd"],
  ...["has_pii", "pii", "has_doubts", "doubt", "min_score", "max_score", "version", "error"],
];
export const SORTS = [
  ["", "Newest"],
  ["oldest", "Oldest"],
  ["cost", "Most expensive"],
  ["latency", "Slowest"],
  ["tokens", "Most tokens"],
  ["stage_time", "Slowest in the stage"],
  ["stage_cost", "Most expensive in the stage"],
];
const number = (placeholder, more) => ({
  type: "number",
  min: 0,
  step: "any",
  placeholder,
  ...more,
});

const isRarer = (name) => RARER.includes(name) || name.startsWith("label.");
let wasOpened = false;

/** Those of a page's parameters that are filters, and are set. */
export const filtersOf = (params) =>
  Object.fromEntries(
    Object.entries(params).filter(
      ([name, value]) => value && (COMMON.includes(name) || isRarer(name)),
    ),
  );

export function filterBar(params, context) {
  const set = Object.keys(filtersOf(params));
  const isNeeded = set.some(isRarer);
  const rarer = h("div.filters", rarerFields(params, context));
  const toggle = h(
    "button.button",
    { id: "more-filters", onclick: () => unfold((wasOpened = !wasOpened)) },
    icon("filter"),
    "More filters",
  );
  // Those that are set always show, so that nothing narrows the list unseen.
  function unfold(isOpen) {
    rarer.classList.toggle("folded", !isOpen);
    rarer.hidden = !isOpen && !isNeeded;
    toggle.setAttribute("aria-expanded", String(isOpen));
  }
  unfold(wasOpened);
  return h(
    "div.filter-rows",
    { role: "search" },
    h(
      "div.filters",
      searchField(params.q ?? params.id, (q) => change({ q, id: null })),
      scopeFields(params, context),
      choice("Status", "status", params.status, anyOf(["complete", "failed", "running"])),
      choice("Model", "model", params.model, anyOf(context.models)),
      entry("Min latency", "min_latency_ms", params.min_latency_ms, number("ms")),
      toggle,
      set.length > 0 && h("a.button.quiet", { href: link("runs") }, "Clear"),
    ),
    rarer,
  );
}

function rarerFields(params, context) {
  const typed = (label, name, attributes) => entry(label, name, params[name], attributes);
  const chosen = (label, name, options) => choice(label, name, params[name], options);
  const labels = new Set([
    ...context.labels.map((key) => `label.${key}`),
    ...Object.keys(params).filter((name) => name.startsWith("label.")),
  ]);
  const pickDoubt = (code) =>
    change(
      code === "any" ? { has_doubts: "true", doubt: null } : { has_doubts: null, doubt: code },
    );
  const doubts = [
    ["", "All"],
    ["any", "Any doubt"],
    ...anyOf(Object.keys(context.doubts)).slice(1),
  ];
  const pickStage = (stage) =>
    change(
      stage
        ? { stage }
        : {
            stage,
            stage_status: null,
            stage_min_ms: null,
            sort: params.sort?.startsWith("stage") ? null : params.sort,
          },
    );
  return [
    typed("User", "user_id", { placeholder: "any" }),
    typed("Session", "session_id", { placeholder: "any" }),
    [...labels].map((name) => typed(name.slice("label.".length), name, { placeholder: "any" })),
    choice("Stage", "stage", params.stage, anyOf(context.stages), pickStage),
    params.stage && [
      chosen("Its status", "stage_status", anyOf(["complete", "failed", "skipped"])),
      typed("Its min time", "stage_min_ms", number("ms")),
    ],
    typed("Min cost", "min_cost_usd", number("$")),
    chosen("PII", "has_pii", [
      ["", "All"],
      ["true", "Found"],
      ["false", "None found"],
    ]),
    params.pii && chosen("PII kind", "pii", anyOf([])),
    choice(
      "Doubt",
      "doubt",
      params.has_doubts === "true" ? "any" : params.doubt,
      doubts,
      pickDoubt,
    ),
    typed("Min score", "min_score", number("0", { max: 1 })),
    typed("Max score", "max_score", number("1", { max: 1 })),
    params.version && chosen("Version", "version", anyOf([])),
    params.error &&
      chosen("Error", "error", [
        ["", "All"],
        [params.error, "One group"],
      ]),
  ];
}
