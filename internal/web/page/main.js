import { byId, show } from "./dom.js";
import { duration, since } from "./format.js";
import { showBacklog, showCharts, showFlow, showProblems } from "./overview.js";
import { showReads } from "./reads.js";
import { replicaRows, verdict } from "./report.js";
import { showDecisions, showReplicas, showTransfers } from "./tables.js";

const POLL_MS = 1000;
// A frozen process accepts connections and never answers.
const TIMEOUT_MS = 4000;

const filter = /** @type {HTMLInputElement} */ (byId("filter"));
// Built from the origin, since fetch refuses a URL that carries a user name.
const statusURL = new URL("api/status", location.origin + location.pathname);

/** @type {import("./report.js").Report | undefined} */
let report;
let answeredAt = 0;
/** Why the last request failed; empty if it did not. */
let failure = "";

/** @type {(text: string, tone: string) => void} */
function showVerdict(text, tone) {
  show("verdict", text);
  byId("verdict").className = `badge ${tone}`;
  document.title = `psyncd: ${text}`;
}

/** @type {() => void} */
function render() {
  byId("silence").hidden = !failure;
  byId("main").hidden = !report;
  byId("main").classList.toggle("stale", failure !== "");
  if (failure) {
    const shown = report ? ` What is shown is ${duration(Math.round((Date.now() - answeredAt) / 1000))} old.` : "";
    show("silence", `psyncd is not answering (${failure}).${shown} Still trying.`);
    showVerdict("not answering", "bad");
  }
  if (!report) return;

  const rows = replicaRows(report);
  if (!failure) showVerdict(...verdict(report, rows));
  show("identity", `${report.version} · running for ${duration(Math.floor(since(report, report.started)))}`);
  showProblems(report);
  showFlow(report, rows);
  showBacklog(report, rows);
  showCharts(report);
  showTransfers(report, rows);
  showReplicas(report, rows, filter.value);
  showReads(report);
  showDecisions(report);
}

/** @type {() => Promise<void>} */
async function refresh() {
  try {
    const response = await fetch(statusURL, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) {
      failure = `HTTP status ${response.status}`;
      return;
    }
    report = await response.json();
    answeredAt = Date.now();
    failure = "";
  } catch (error) {
    if (error instanceof TypeError) failure = "no connection";
    else failure = error instanceof SyntaxError ? "the reply is not JSON" : `no reply in ${duration(TIMEOUT_MS / 1000)}`;
  }
}

/** @type {() => Promise<void>} */
async function poll() {
  await refresh();
  // A forgotten tab only has its title to keep current.
  setTimeout(poll, document.hidden ? 5 * POLL_MS : POLL_MS);
  render();
}

filter.addEventListener("input", render);
addEventListener("resize", render);
poll();
