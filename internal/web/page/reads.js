// Which replicas applications are sent to, and which have lately left.
import { byId, el, show } from "./dom.js";
import { count, duration, since, staleness, visible } from "./format.js";

/** @typedef {import("./report.js").Report} Report */

// Past this, redrawing every second would make the page sluggish.
const MAX_ROWS = 200;
const MAX_DEPARTURES = 10;

/** @type {Record<string, string>} */
const reasons = {
  untrusted: "it is not trusted; see --trust-replicas",
  tool: "it is a tool or a backup",
  psyncd: "it is a psyncd",
  syncing: "it has not finished its sync",
  silent: "it has stopped acknowledging",
  refusing: "its link is down, and it refuses reads",
  stale: "it is too far behind",
  other_history: "its data is not on the origin's history",
  settling: "it must stay current for a while first",
  drained: "an admin has drained it",
  gone: "it has disconnected",
};

/** @type {(addr: string, via?: string) => HTMLElement} */
const address = (addr, via) => el("td", { class: "clip", title: via ? `${addr}, through ${via}` : addr }, el("code", {}, visible(addr)));

/** @type {(text: string, tone: string) => HTMLElement} */
const badge = (text, tone) => el("td", {}, el("span", { class: `badge ${tone}` }, text));

/** @type {(report: Report) => void} */
export function showReads(report) {
  const { reads } = report;
  const served = Boolean(reads.sentinel_listen || reads.read_listen);
  // Without a listener, only a drain or another psyncd's replica adds to the table of replicas.
  const offers = (reads.replicas ?? []).filter((o) => served || o.via || o.reason === "drained").sort((a, b) => Number(a.offered) - Number(b.offered));
  const left = (reads.left ?? []).slice(-MAX_DEPARTURES).reverse();
  byId("reads-card").hidden = !served && offers.length === 0;
  byId("left-card").hidden = left.length === 0;
  show("reads-summary", [
    `${count(reads.offered)} offered`,
    reads.sentinel_listen && `as Sentinel for ${reads.sentinel_name} on ${reads.sentinel_listen}`,
    reads.read_listen && `passed through on ${reads.read_listen}`,
    reads.fallback_connections && `${count(reads.fallback_connections)} at the origin`,
  ].filter(Boolean).join(" · "));
  show("offers",
    ...offers.slice(0, MAX_ROWS).map((o) => el("tr", {},
      address(o.addr, o.via),
      o.offered ? badge("offered", "good") : badge("withheld", o.reason === "psyncd" || o.reason === "tool" ? "" : "warn"),
      el("td", { class: "muted" }, o.reason ? reasons[o.reason] ?? o.reason : `for ${duration(Math.floor(since(report, o.since)))}`),
      el("td", { class: "number minor" }, staleness(o.behind_seconds)),
      el("td", { class: "number minor" }, count(o.connections)))),
    offers.length > MAX_ROWS && el("tr", {}, el("td", { colspan: 5, class: "muted" }, `And ${count(offers.length - MAX_ROWS)} more.`)));
  show("left", ...left.map((d) => el("tr", {},
    el("td", { title: new Date(d.time).toLocaleString() }, `${duration(Math.floor(since(report, d.time))).split(" ", 2).join(" ")} ago`),
    address(d.addr),
    el("td", { class: "muted" }, reasons[d.reason] ?? d.reason))));
}
