// Filter controls that keep their value in the URL. Each has an id, so that it can get the focus
// back when the page is drawn again.

import { change } from "./address.js";
import { h, icon } from "./dom.js";

const AGES = [
  ["", "All time"],
  ["15m", "Last 15 minutes"],
  ["1h", "Last hour"],
  ["6h", "Last 6 hours"],
  ["24h", "Last 24 hours"],
  ["7d", "Last 7 days"],
  ["30d", "Last 30 days"],
];
const DAY_MS = 86_400_000;

export function field(label, control, isSet) {
  return h(isSet ? "div.field.set" : "div.field", h("label", { for: control.id }, label), control);
}

/** Draw a drop-down. `options` are [value, text] pairs. An unlisted value from the URL is added. */
export function choice(
  label,
  name,
  value = "",
  options,
  onChange = (chosen) => change({ [name]: chosen }),
) {
  const all = options.some(([known]) => known === value) ? options : [...options, [value, value]];
  const select = h(
    "select",
    { id: `filter-${name}`, onchange: () => onChange(select.value) },
    all.map(([known, text]) => h("option", { value: known, selected: known === value }, text)),
  );
  return field(label, select, value && options[0]?.[0] === "");
}

/** Draw a text input. Its value applies on Enter, or when it loses the focus. */
export const entry = (label, name, value, attributes) =>
  field(
    label,
    h("input", {
      id: `filter-${name}`,
      value,
      spellcheck: "false",
      onchange: ({ target }) => change({ [name]: target.value.trim() }),
      ...attributes,
    }),
    value,
  );

export const searchField = (value, onSearch) =>
  h(
    "div.field.search",
    icon("search"),
    h("input", {
      id: "filter-q",
      type: "search",
      value,
      placeholder: "Search text, or an id",
      "aria-label": "Search runs",
      spellcheck: "false",
      onchange: ({ target }) => onSearch(target.value.trim()),
    }),
  );

export const scopeOf = ({ agent_id, since, until }) => ({ agent_id, since, until });

/** Draw the filters for the time range and the agent, which keep their values between pages. */
export const scopeFields = (params, context) => [
  timeRange(params),
  choice("Agent", "agent_id", params.agent_id, anyOf(context.agents)),
];

export const anyOf = (names) => [["", "All"], ...names.map((name) => [name, name])];

export function timeRange({ since = "", until = "" }) {
  const isCustom = Boolean(until) || !Number.isNaN(timeOf(since));
  const pick = (age) => change({ since: age === "custom" ? ago(DAY_MS) : age, until: null });
  return [
    choice("Time", "range", isCustom ? "custom" : since, [...AGES, ["custom", "Custom"]], pick),
    isCustom && momentField("From", "since", since, (value) => change({ since: value })),
    isCustom && momentField("To", "until", until, (value) => change({ until: value })),
  ];
}

export const ago = (ms) => new Date(Math.floor((Date.now() - ms) / 60_000) * 60_000).toISOString();

/** Draw a date and time input. It shows local time, and gives `onChange` the time in UTC. */
export function momentField(label, name, value, onChange) {
  const time = timeOf(value);
  const local = Number.isNaN(time)
    ? ""
    : new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString();
  const input = h("input", {
    id: `filter-${name}`,
    type: "datetime-local",
    value: local.slice(0, 16),
    max: "9999-12-31T23:59",
  });
  // `change` fires for each digit typed, so a typed time waits for Enter or for the focus to leave.
  let typing = false;
  let applied = input.value;
  const apply = () => {
    typing = false;
    if (input.value === applied) return;
    applied = input.value;
    onChange(input.value && new Date(input.value).toISOString());
  };
  input.addEventListener("keydown", (event) => (event.key === "Enter" ? apply() : (typing = true)));
  input.addEventListener("change", () => typing || apply());
  input.addEventListener("blur", apply);
  return field(label, input);
}

function timeOf(text) {
  if (!/^\d{4}-\d\d-\d\d/.test(text)) return NaN;
  // A time without an offset is UTC, as it is for the collector.
  return Date.parse(/T[\d:.]+$/.test(text) ? `${text}Z` : text);
}
