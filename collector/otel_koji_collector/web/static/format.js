// Format numbers for people to read. Null means unknown, and is never shown as zero.

export const NONE = "–";

const known =
  (format) =>
  (value, ...rest) =>
    value == null ? NONE : format(value, ...rest);
const whole = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const cents = new Intl.NumberFormat("en-US", {
  minimumFractionDigits: 2,
  maximumFractionDigits: 2,
});
const digits = (value, count) => Number(value.toPrecision(count));

export const count = known((value) => whole.format(value));
export const compact = known((value) => short.format(value));
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = known((value) => {
  if (value > 0 && value < 0.0005) return "<0.1%";
  // Show a decimal just under 100% too, so that 99.6% is not rounded up to 100%.
  const isFine = value < 0.1 || (value > 0.99 && value < 1);
  return `${Number((value * 100).toFixed(isFine ? 1 : 0))}%`;
});

export const duration = known((ms) => {
  if (ms < 999.5) return `${ms < 10 ? digits(ms, 2) : Math.round(ms)} ms`;
  if (ms < 59_950) return `${(ms / 1000).toFixed(ms < 9995 ? 2 : 1)} s`;
  const seconds = Math.round(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  return minutes < 60
    ? `${minutes}m ${seconds % 60}s`
    : `${Math.floor(minutes / 60)}h ${minutes % 60}m`;
});

/** Wrap a formatter so that it drops trailing zeros, for the labels of an axis. */
export const trimmed = (format) => (value) => {
  const text = format(value).replace(/(\.\d*[1-9])0+\b|\.0+\b/, "$1");
  return value ? text.replace(/ 0[sm]$/, "").replace(/^\$\d+\.\d$/, "$&0") : "0";
};

let areFloors = true;

/** Set whether every partial cost in the store is a lower bound. If not, "≈" replaces "≥". */
export const setCostsAreFloors = (value) => (areFloors = value);

export const cost = known((usd, partial = false, isFloor = areFloors) => {
  if (usd > 0 && usd < 5e-7) return partial ? (isFloor ? "> $0" : "≈ $0") : "<$0.000001";
  const figure = usd >= 1 || !usd ? cents.format(usd) : usd.toFixed(usd >= 0.001 ? 4 : 6);
  return `${partial ? (isFloor ? "≥ " : "≈ ") : ""}$${figure}`;
});

const energyUnit = (kwh) => (kwh >= 1 ? [1, "kWh"] : kwh >= 1e-3 ? [1e3, "Wh"] : [1e6, "mWh"]);
const massUnit = (kg) => (kg >= 1 ? [1, "kg"] : kg >= 1e-3 ? [1e3, "g"] : [1e6, "mg"]);

export const energy = known((kwh) => {
  const [scale, unit] = energyUnit(kwh);
  return `${digits(kwh * scale, 3)} ${unit}`;
});

function range(low, high, unitOf) {
  if (low == null) return NONE;
  const [scale, unit] = unitOf(high);
  const ends = new Set([low, high].map((end) => digits(end * scale, 2)));
  return `${[...ends].join("–")} ${unit}`;
}

export const energyRange = (row) => range(row.energy_kwh_min, row.energy_kwh_max, energyUnit);
export const carbonRange = (row) => range(row.carbon_kgco2eq_min, row.carbon_kgco2eq_max, massUnit);

export function tokens({
  prompt_tokens: input,
  completion_tokens: output,
  total_tokens,
  embedding_tokens,
}) {
  return input == null && output == null
    ? (total_tokens ?? embedding_tokens ?? null)
    : input + output;
}

export const clock = (time, seconds = false) =>
  new Date(time).toLocaleTimeString("en-GB", { timeStyle: seconds ? "medium" : "short" });

export function day(time, timeZone) {
  const year = new Date(time).getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  return new Date(time).toLocaleDateString("en-US", {
    month: "short",
    day: "numeric",
    year,
    timeZone,
  });
}

export const moment = (time) => `${day(time)}, ${clock(time, true)}`;

const CLOCK_STEPS = [30, 60, 120, 300, 600, 900, 1800, 3600].map((seconds) => seconds * 1000);

/** Return axis ticks for milliseconds. Past a minute, they are steps such as 30 s or 5 min. */
export function timeTicks(top, steps, smallest) {
  if (top <= 60_000) return ticks(top, steps, smallest);
  const unit = CLOCK_STEPS.find((step) => step * steps >= top) ?? CLOCK_STEPS.at(-1);
  return ticks(top / unit, steps, 1).map((count) => count * unit);
}

/** Return axis ticks: round numbers from zero that reach `top` in about `steps` steps. */
export function ticks(top, steps, smallest = 0) {
  const rough = Math.max((top || 1) / steps, smallest);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => power * multiple >= rough * 0.999);
  return Array.from({ length: Math.max(Math.ceil(top / step), 1) + 1 }, (_, index) => index * step);
}
