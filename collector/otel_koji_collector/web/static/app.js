import { here, link, refresh } from "./address.js";
import { fill, h, icon } from "./dom.js";
import { setCostsAreFloors } from "./format.js";
import { comparePage } from "./pages/compare.js";
import { errorsPage } from "./pages/errors.js";
import { overviewPage } from "./pages/overview.js";
import { runPage } from "./pages/run.js";
import { runsPage } from "./pages/runs.js";
import { savingsPage } from "./pages/savings.js";
import { sessionPage } from "./pages/session.js";
import { spendPage } from "./pages/spend.js";
import { stagePage } from "./pages/stage.js";
import { get, post } from "./requests.js";
import { blank, toast } from "./widgets.js";

const SECTIONS = new Map([
  ["runs", { title: "Runs", draw: runsPage }],
  ["overview", { title: "Overview", draw: overviewPage }],
  ["spend", { title: "Spend", draw: spendPage }],
  ["savings", { title: "Savings", draw: savingsPage }],
  ["errors", { title: "Errors", draw: errorsPage }],
  ["compare", { title: "Compare", draw: comparePage }],
  ["stage", { under: "overview", draw: stagePage }],
  ["session", { under: "spend", draw: sessionPage }],
]);
const main = document.getElementById("main");
let leaving = new AbortController();
let shownPath;

/** The old page stays until the new one is ready, so nothing flickers. */
async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const { section, id, params } = here();
  main.setAttribute("aria-busy", "true");
  let page, context;
  try {
    context = await get("/ui/context", {}, signal);
    setCostsAreFloors(context.costs_are_floors);
    const draw = section === "runs" && id ? runPage : SECTIONS.get(section)?.draw;
    page = draw ? await draw({ id, params, context, signal }) : trouble("There is no such page.");
  } catch (error) {
    page = trouble(error.message);
  }
  if (signal.aborted) return;
  const focused = document.activeElement?.id;
  drawSidebar(SECTIONS.get(section)?.under ?? section, params, context);
  fill(main, context?.has_samples && samplesBanner(), h("div.page", page));
  main.removeAttribute("aria-busy");
  document.title = `${main.querySelector("h1")?.textContent.slice(0, 80) ?? "Error"} · otel-koji`;
  const path = [section, id, params.cursor, params.name, params.session_id].join("/");
  if (shownPath && path !== shownPath) scrollTo(0, 0);
  if (shownPath)
    ((focused && document.getElementById(focused)) || main).focus({ preventScroll: true });
  shownPath = path;
}

const trouble = (message) =>
  h(
    "div.card",
    blank(
      "This page cannot be shown",
      h("p", { role: "alert" }, message),
      h(
        "div.actions",
        h("button.button", { onclick: refresh }, "Try again"),
        h("a.button", { href: link("runs") }, "All runs"),
      ),
    ),
  );

const samplesBanner = () =>
  h("p.banner", h("strong", "Sample data."), " The sample-* agents are made up.");

function drawSidebar(current, { agent_id, since, until }, context) {
  const listed = [...SECTIONS].filter(([, { title }]) => title);
  const links = listed.map(([section, { title }]) => {
    const kept = section === "compare" ? { agent_id } : { agent_id, since, until };
    const attributes = {
      id: `to-${section}`,
      href: link(section, kept),
      "aria-current": section === current && "page",
    };
    return h("a.side", attributes, icon(section), h("span", title));
  });
  fill(document.getElementById("sections"), links);
  const button = (id, label, onclick) =>
    h("button.side", { id, onclick, "aria-label": label }, icon(id), h("span", label));
  fill(
    document.getElementById("account"),
    context?.tenant && h("p.muted.clip", `Tenant: ${context.tenant}`),
    button("theme", "Switch theme", switchTheme),
    context?.tenant && button("exit", "Sign out", signOut),
  );
}

function switchTheme() {
  const { dataset } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const chosen = (dataset.theme || system) === "dark" ? "light" : "dark";
  dataset.theme = chosen === system ? "" : chosen;
  localStorage.setItem("otel-koji-theme", dataset.theme);
}

function signOut() {
  post("/ui/sign-out", {}).then(
    () => location.reload(),
    (error) => toast(error.message),
  );
}

addEventListener("keydown", (event) => {
  const search = document.getElementById("filter-q");
  if (event.key === "/" && search && !event.target.matches("input, select, textarea")) {
    event.preventDefault();
    search.select();
  }
});
document.getElementById("skip").addEventListener("click", () => main.focus());
addEventListener("hashchange", show);
if (location.search) history.replaceState(null, "", `./${location.hash}`);
show();
