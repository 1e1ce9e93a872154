// The page that shows a session as a conversation. Each run is one turn, shown with its cost.

import { link } from "../address.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { labelLink, userLink } from "../links.js";
import { get } from "../requests.js";
import {
  card,
  crumbs,
  doubtBadge,
  doubtNotices,
  emptyCard,
  meter,
  piiBadge,
  statusMark,
  tile,
} from "../widgets.js";
import { costTile, lacksTokens, tokensTile } from "./figures.js";
import { blame, costOfRun } from "./run-row.js";
import { longText } from "./text.js";

export async function sessionPage({ params: { session_id, cursor }, context, signal }) {
  if (!session_id) throw new Error("The address has no session id.");
  const { turns, total, next_cursor } = await get("/ui/session", { session_id, cursor }, signal);
  const top = [
    crumbs(h("a", { href: link("spend", { by: "session" }) }, "Sessions"), "Conversation"),
    h(
      "div.heading",
      h("div.title", h("h1.clip", session_id)),
      h("a.button", { href: link("runs", { session_id }) }, "List its runs"),
    ),
  ];
  if (!turns.length) return [top, emptyCard("No run has this session id")];
  const doubts = [...new Set(turns.flatMap((each) => each.doubts))];
  const highestCost = Math.max(...turns.map((turn) => turn.cost_usd ?? 0)) || 1;
  const turn = (label, to) =>
    h("a.more", { href: link("session", { session_id, cursor: to }) }, label);
  return [
    top,
    participants(turns),
    doubtNotices(doubts, context),
    total &&
      h(
        "dl.tiles",
        tile("Turns", format.count(total.count), `${format.count(total.errors)} failed`),
        tile(
          "Time waited",
          format.duration(total.total_ms),
          `${format.duration(total.total_ms / total.count)} per turn`,
        ),
        tokensTile(total, lacksTokens(doubts, context)),
        costTile(total, "per turn"),
      ),
    card(
      "Conversation",
      h("span.remark", "Oldest first"),
      cursor && turn("Back to the first turn"),
      h(
        "ol.turns",
        turns.map((each) => exchange(each, highestCost, context)),
      ),
      next_cursor && turn("Later turns", next_cursor),
    ),
  ];
}

function participants(turns) {
  const distinct = (read) => [...new Set(turns.map(read).filter(Boolean))].slice(0, 5);
  const fact = (label, links) =>
    links.length > 0 &&
    h(
      "div",
      h("dt", label),
      h(
        "dd.clip",
        links.map((each, index) => [index > 0 && ", ", each]),
      ),
    );
  const agentLink = (agent_id) => h("a", { href: link("overview", { agent_id }) }, agent_id);
  const keys = new Set(turns.flatMap((turn) => Object.keys(turn.labels)));
  return h(
    "dl.about",
    fact(
      "User",
      distinct((turn) => turn.user_id).map((id) => userLink(id)),
    ),
    fact("Agent", distinct((turn) => turn.agent_id).map(agentLink)),
    [...keys].map((key) =>
      fact(
        key,
        distinct((turn) => turn.labels[key]).map((value) => labelLink(key, value)),
      ),
    ),
  );
}

function exchange(turn, highestCost, context) {
  const said = (kind, role, text) =>
    text &&
    h(`div.said.${kind}`, { role: "group", "aria-label": role, dir: "auto" }, longText(text, 700));
  const hasText = turn.asked || turn.answered;
  return h(
    "li",
    h(
      "div.exchange",
      said("asked", "Input", turn.asked),
      said("answered", "Output", turn.answered),
      turn.status === "failed" && h("div.said.went-wrong", blame(turn)),
      !hasText && h("p.muted", "This run recorded no text."),
    ),
    h(
      "div.bill",
      h(
        "div.line",
        statusMark(turn.status),
        h("a.name.clip", { href: link(`runs/${turn.run_id}`) }, turn.name || "(unnamed)"),
        piiBadge(turn.pii),
        doubtBadge(turn.doubts, context),
        h("span.number.strong", costOfRun(turn, context)),
      ),
      meter((turn.cost_usd ?? 0) / highestCost, "stage-4"),
      h(
        "div.sub",
        `${format.moment(turn.started_at)} · ${format.duration(turn.duration_ms)}`,
        turn.prompt_tokens != null &&
          ` · ${format.compact(turn.prompt_tokens)} in, ${format.compact(turn.completion_tokens)} out`,
      ),
      turn.status !== "failed" && blame(turn),
    ),
  );
}
