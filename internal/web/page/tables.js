// The lower half of the page: transfers, replicas and decisions.
import { byId, el, placed, show } from "./dom.js";
import { bytes, count, duration, rate, since, staleness, visible } from "./format.js";

/**
 * @typedef {import("./report.js").Report} Report
 * @typedef {import("./report.js").Row} Row
 * @typedef {import("./report.js").Transfer} Transfer
 */

// Past this, redrawing every second would make the page sluggish.
const MAX_ROWS = 500;

/** @type {Record<string, string>} */
const decisionTones = { partial: "good", full: "busy", backup: "busy", refresh: "busy", rewind: "warn", failed: "bad", refused: "bad", dropped: "bad", held: "bad" };

/** @type {(share: number, tone: string) => HTMLElement} */
const bar = (share, tone) => el("div", { class: `bar ${tone}` }, placed(el("i", {}), "width", share));

/** @type {(text: string, minor?: boolean) => HTMLElement} */
const figure = (text, minor) => el("td", { class: minor ? "number minor" : "number" }, text);

/** @type {(note: string, name: string, title?: string) => HTMLElement} */
const peer = (note, name, title = name) =>
  el("td", { class: "clip", title }, note && el("span", { class: "muted" }, `${note} `), el("code", {}, name));

/** @type {(columns: number, text: string) => HTMLElement} */
const remark = (columns, text) => el("tr", {}, el("td", { colspan: columns, class: "muted" }, text));

/** @type {(report: Report, rows: Row[]) => void} */
export function showTransfers(report, rows) {
  /** @type {(direction: string, name: string, t: Transfer) => HTMLElement} */
  const line = (direction, name, t) => {
    const speed = t.done_bytes / Math.max(0.1, since(report, t.started));
    const known = t.total_bytes > 0;
    return el("tr", {}, peer(direction, name),
      el("td", {}, known ? bar(t.done_bytes / t.total_bytes, "busy") : el("div", { class: "bar busy unknown" })),
      figure(known ? `${bytes(t.done_bytes)} of ${bytes(t.total_bytes)}` : bytes(t.done_bytes), true),
      figure(rate(speed), true),
      figure(known && speed > 0 ? duration(Math.ceil((t.total_bytes - t.done_bytes) / speed)) : "unknown", true));
  };
  const lines = [
    ...(report.incoming ?? []).map((t) => line("from", visible(t.peer), t)),
    ...rows.flatMap((r) => (r.transfer ? [line("to", r.name, r.transfer)] : [])),
  ];
  byId("transfers-card").hidden = lines.length === 0;
  show("transfers", ...lines);
}

/** @type {(report: Report, rows: Row[], filter: string) => void} */
export function showReplicas(report, rows, filter) {
  const wanted = filter.trim().toLowerCase();
  const matches = rows.filter((r) => `${r.name} ${r.label} ${r.state}`.toLowerCase().includes(wanted));
  show("replicas",
    ...matches.slice(0, MAX_ROWS).map((r) => el("tr", {},
      peer(r.backup ? "backup" : r.psyncd ? "psyncd" : r.tool ? "tool" : "", r.name, `${r.name}, connected from ${r.remote}`),
      el("td", {}, el("span", { class: `badge ${r.tone}` }, r.label)),
      el("td", { class: "minor" }, r.place !== null && bar(r.place, r.tone)),
      figure(r.place === null ? "–" : bytes(r.lag_bytes), true),
      figure(r.place === null ? "–" : duration(r.lag_seconds), true),
      figure(r.backup ? "–" : staleness(r.staleness_seconds)),
      figure(duration(Math.floor(since(report, r.since))), true))),
    matches.length > MAX_ROWS && remark(7, `And ${count(matches.length - MAX_ROWS)} more; the filter finds them.`),
    matches.length === 0 && remark(7, rows.length ? "No replica matches the filter." : "No replica is connected. Point one here with REPLICAOF."));
}

/** @type {(report: Report) => void} */
export function showDecisions(report) {
  const decisions = [...(report.decisions ?? [])].reverse();
  show("decisions",
    ...decisions.map((d) => el("tr", {},
      el("td", { title: new Date(d.time).toLocaleString() }, ago(since(report, d.time))),
      peer(d.side === "upstream" ? "upstream" : "", visible(d.peer)),
      el("td", {}, el("span", { class: `badge ${decisionTones[d.kind] ?? ""}` }, d.kind)),
      el("td", {}, el("code", {}, d.reason), " ", el("span", { class: "muted" }, visible(d.detail))))),
    decisions.length === 0 && remark(4, "None yet."));
}

/** @type {(seconds: number) => string} */
const ago = (seconds) => `${duration(Math.floor(seconds)).split(" ", 2).join(" ")} ago`;
