// What the Savings page and a run's page both show: sources of cost, and a change of prefix.

import { h } from "../dom.js";

const COLORS = {
  tool_definitions: "var(--stage-7)",
  system: "var(--stage-0)",
  user: "var(--stage-1)",
  assistant: "var(--stage-4)",
  retrieved: "var(--stage-2)",
  media: "var(--stage-6)",
  tool_result: "var(--stage-3)",
  output: "var(--outside)",
  reasoning: "var(--faint)",
  unknown: "var(--edge)",
};
const SHADES = [0, 45, 80];

/** The kinds in the order in which a prompt usually has them. */
export const KINDS = Object.keys(COLORS);

export const keyOf = ({ kind, name }) => `${kind} ${name ?? ""}`;

/** Return a function from a source to its colour. Each of the costliest tools has its own shade. */
export function paletteOf(sources) {
  const tools = sources.filter(({ kind }) => kind === "tool_result").map(keyOf);
  return (source) => {
    const rank = Math.min(tools.indexOf(keyOf(source)), SHADES.length - 1);
    if (rank < 1) return COLORS[source.kind];
    return `color-mix(in srgb, ${COLORS.tool_result}, var(--tool-shade) ${SHADES[rank]}%)`;
  };
}

/** The two prompts at the spot where they begin to differ. */
export function spotDiff(spot) {
  if (!spot?.before && !spot?.after) return null;
  function line(label, tag, text, other) {
    // The first word is where they differ. Later ones are marked only if the other text lacks them.
    const known = new Set(other.split(" "));
    const words = text.split(" ");
    const same = words.findIndex((word, index) => index > 0 && known.has(word));
    const changed = words.slice(0, same < 0 ? undefined : same).join(" ");
    const rest = text.slice(changed.length);
    return [h("dt", label), h("dd.mono", spot.context, changed && h(tag, changed), rest)];
  }
  const { before, after } = spot;
  return h(
    "dl.spot",
    before === after
      ? line("Prompt", "ins", after, after)
      : [line("Earlier", "del", before, after), line("Later", "ins", after, before)],
  );
}
