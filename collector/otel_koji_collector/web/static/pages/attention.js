// What the overview opens with: recent changes, which also become marks on its charts.

import { link } from "../address.js";
import { fill, h, icon } from "../dom.js";
import * as format from "../format.js";
import { get } from "../requests.js";
import { arrows, changeOf, figureOf, METRICS } from "./compare-findings.js";

const SHOWN = 4;

/**
 * The panel fills itself, so that the page need not wait for a search. The last known result
 * comes first, and then a fresh one. `onMarks` gets the marks for the charts each time.
 */
export function recentChanges(scope, signal, onMarks) {
  const panel = h("section.attention", { "aria-label": "Recent changes", "aria-busy": "true" });
  let shown;
  function show(found) {
    if (!found || shown === (shown = JSON.stringify(found))) return;
    fill(panel, found.items.length ? list(found) : oneLine(found.nothing, "complete"));
    onMarks(marksOf(found));
  }
  fill(panel, oneLine("Looking for changes…", "running"));
  get("/ui/changes", { ...scope, known: "true" }, signal)
    .then(show)
    .then(() => get("/ui/changes", scope, signal))
    .then(show)
    .catch((error) => fill(panel, oneLine(`Changes cannot be shown: ${error.message}`, "warning")))
    .finally(() => panel.removeAttribute("aria-busy"));
  return panel;
}

const oneLine = (text, name) => h("p.quiet-line", icon(name), text);

const when = (time) => `${format.day(time)}, ${format.clock(time)}`;

function list({ items, period }) {
  const lines = h("ol.changes", items.slice(0, SHOWN).map(line));
  function showAll({ currentTarget }) {
    lines.append(...items.slice(SHOWN).map(line));
    currentTarget.remove();
  }
  return h(
    "div.card",
    h(
      "div.card-head",
      h("h2", "What changed"),
      h("span.muted", period ? period.map(when).join(" – ") : "In the last 7 days"),
    ),
    lines,
    items.length > SHOWN &&
      h("button.more", { onclick: showAll }, `Show all ${format.count(items.length)} changes`),
  );
}

function title(change) {
  const what = change.is_new_error ? "new error" : METRICS[change.metric][change.verdict];
  return [change.stage ?? "Whole run", what];
}

function line(change) {
  const [place, what] = title(change);
  const time = change.ended_at
    ? `${when(change.at)} – ${when(change.ended_at)}`
    : `Since ${when(change.at)}`;
  return h(
    "li",
    h(
      `a.${change.ended_at ? "ended" : change.verdict}`,
      { href: change.address },
      h("span.size", change.change == null ? "New" : changeOf(change)),
      h(
        "span.what",
        h(
          "span.line",
          h("strong.clip", place),
          h(`span.badge.${change.ended_at ? "same" : change.verdict}`, what),
          h("span.pair.muted", figureOf(change, "before"), " → ", figureOf(change, "after")),
        ),
        h(
          "span.why.muted",
          change.within && h("strong", `Only ${change.within_text}. `),
          change.cause_text && `From ${arrows(change.cause_text)}`,
        ),
      ),
      h(
        "span.whose",
        h("span.clip", [change.agent_id, change.version].filter(Boolean).join(" ")),
        h("span.muted", time),
      ),
      icon("chevron"),
    ),
  );
}

/** Each has a time, a tone, a label and an address; a change also has its metric. */
function marksOf({ items, versions }) {
  const changes = items.map((change) => ({
    at: Date.parse(change.at),
    metric: change.metric,
    tone: change.verdict,
    label: [change.agent_id, title(change).join(", ")].filter(Boolean).join(": "),
    href: change.address,
  }));
  const releases = versions.map(({ agent_id, version, previous, at }) => ({
    at: Date.parse(at),
    tone: "version",
    label: [agent_id, `version ${version}`].filter(Boolean).join(": "),
    href: link("compare", {
      agent_id: agent_id ?? "*",
      by: "version",
      before: previous,
      after: version,
    }),
  }));
  return [...changes, ...releases];
}
