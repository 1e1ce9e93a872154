// Two answers on a run's page: where its time went, and what is unusual about it.

import { link } from "../address.js";
import { fill, h } from "../dom.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";
import { get } from "../requests.js";
import { card } from "../widgets.js";
import { changeOf, findingLine, METRICS } from "./compare-findings.js";
import { colorOf } from "./waterfall.js";
import { itemsOf } from "./waterfall-items.js";

const MOST_PLACES = 6;
const MOST_FINDINGS = 4;

/** The latency divided among its places, largest first. */
export function placesStrip(run) {
  const { places, total_ms, summary } = run;
  if (!total_ms) return null;
  const items = itemsOf(run);
  const ranked = places.toSorted((a, b) => b.ms - a.ms);
  const named = ranked.slice(0, MOST_PLACES).filter(({ ms }) => ms >= total_ms / 100);
  const rest = total_ms - named.reduce((sum, { ms }) => sum + ms, 0);
  const color = ({ name }) => {
    const item = items.find((each) => (each.place ?? each.name) === name);
    return item ? colorOf(item) : "var(--outside)";
  };
  const share = (ms) => `${format.duration(ms)} · ${format.percent(ms / total_ms)}`;
  const entry = (name, ms, background) =>
    h("li", h("i", { style: { background } }), h("span.clip", name), h("span.muted", share(ms)));
  return h(
    "div.places",
    { role: "group", "aria-label": "Where the time went" },
    h(
      "div.strip",
      named.map((place) => h("i", { style: { flex: place.ms, background: color(place) } })),
      rest > 0 && h("i", { style: { flex: rest } }),
    ),
    h(
      "ul",
      named.map((place) => entry(stageLink(place.name, summary), place.ms, color(place))),
      rest > total_ms / 200 && entry("the rest", rest, "var(--edge)"),
    ),
  );
}

/** It takes a hundred other runs, so it arrives after the page, and stays hidden if it fails. */
export function againstUsual({ summary }, signal) {
  const holder = h("div", { hidden: true });
  function draw({ comparison }) {
    if (!comparison || comparison.run.before_runs < comparison.min_samples) return;
    const { run, findings } = comparison;
    const { agent_id } = summary;
    const dearer = findings.filter(({ metric }) => metric === "cost").map(({ stage }) => stage);
    const told = findings.filter(
      ({ metric, stage }) => metric !== "tokens" || !dearer.includes(stage),
    );
    const whole = run.measures.map((measure) => {
      const { name, show } = METRICS[measure.metric];
      return h(
        "span.line",
        h("span.muted", `${name}, usually ${show(measure.before)}`),
        measure.after == null || (measure.after_partial && measure.verdict !== "worse")
          ? h("span.badge.warn", "partial")
          : summary.status === "failed" && measure.change < 0
            ? h("span.badge", "cut short")
            : h(`span.badge.${measure.verdict}`, changeOf(measure)),
      );
    });
    const usual = `${format.counted(run.before_runs, "run")} of this agent`;
    fill(
      holder,
      card(
        "Against the usual runs",
        h("a", { href: link("runs", { agent_id, status: "complete" }) }, usual),
        h(
          "div.usual",
          h("div.wholes", whole),
          told.slice(0, MOST_FINDINGS).map((finding) => findingLine(finding, { agent_id })),
          !told.length &&
            h(
              "p",
              summary.status === "failed" ? "Only its failure stands out." : "No stage stands out.",
            ),
        ),
      ),
    );
    holder.hidden = false;
  }
  get(`/ui/runs/${summary.run_id}/usual`, {}, signal).then(draw, () => {});
  return holder;
}
