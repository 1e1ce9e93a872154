// The overview's line about the change that would save the most.

import { link } from "../address.js";
import { fill, h, icon } from "../dom.js";
import * as format from "../format.js";
import { get } from "../requests.js";

const RUNS = 300; // fewer than the Savings page reads, since the overview is opened often

/** It reads spans, so it arrives after the page. It stays hidden if there is nothing to say. */
export function largestSaving({ agent_id, since, until }, signal) {
  const scope = { agent_id, since, until };
  const holder = h("section.card.largest-saving", { "aria-label": "Largest saving", hidden: true });
  function draw({ items: [item], runs, truncated }) {
    if (!item) return;
    const read = `${truncated ? "the newest " : ""}${format.counted(runs, "run")}`;
    fill(
      holder,
      h("span.mark.better", icon("savings")),
      h(
        "div",
        h("p.sentence", item.sentence),
        h("p.muted", [item.agent_id, `in ${read}`].filter(Boolean).join(" · ")),
      ),
      h("a.button", { href: link("savings", scope) }, "All savings"),
    );
    holder.hidden = false;
  }
  get("/v1/savings", { ...scope, limit: RUNS }, signal).then(draw, () => {});
  return holder;
}
