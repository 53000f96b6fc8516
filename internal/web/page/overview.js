// The upper half of the page: the verdict, the topology, the backlog and the charts.
import { drawChart } from "./chart.js";
import { byId, el, placed, show } from "./dom.js";
import { bytes, count, duration, happened, plural, rate, since, staleness, UNKNOWN_SECONDS, visible } from "./format.js";
import { isStale, linkTone, pastMaxStale } from "./report.js";

/**
 * @typedef {import("./report.js").Report} Report
 * @typedef {import("./report.js").Row} Row
 */

const MAX_DOTS = 300;
const PIN_PIXELS = 34;

/** @type {Record<string, string>} */
const groupNames = { online: "in step", snapshot: "getting a snapshot" };

/** @type {(text: string) => HTMLElement} */
const headline = (text) => el("div", { class: "headline", title: text }, text);

/** @type {(...pairs: ([string, string] | false)[]) => HTMLElement} */
const facts = (...pairs) =>
  el("dl", {}, ...pairs.flatMap((pair) => (pair ? [el("dt", {}, pair[0]), el("dd", {}, pair[1])] : [])));

/** @type {(report: Report) => void} */
export function showProblems(report) {
  const { upstream, disk, counters } = report;
  const cause = upstream.last_error ? ` ${visible(upstream.last_error)}` : "";
  /** @type {[string, string][]} */
  const problems = [];
  if (upstream.state === "held") problems.push(["The origin is held: psyncd does not follow it until an operator decides.", cause]);
  else if (upstream.state === "paused") problems.push(["psyncd is paused: replicas are served from the store.", " PSYNCD RESUME rejoins the upstream."]);
  else if (linkTone(upstream.state) === "bad") {
    problems.push([`The upstream link is down; ${report.ready ? "replicas are served from the store" : "there is nothing to serve yet"}.`, cause]);
  } else if (upstream.state === "up" && upstream.origin_path === "held") {
    problems.push(["A psyncd above this one is held or paused.", " No new writes arrive until that ends."]);
  } else if (upstream.state === "up" && upstream.origin_path !== "live") {
    problems.push(["The link is up, but nothing comes from the origin.", " The upstream hangs, or is cut off from this psyncd or from the origin."]);
  }
  if (report.ready && isStale(report)) {
    const known = report.staleness_seconds < UNKNOWN_SECONDS;
    const closing = pastMaxStale(report) && upstream.origin_path !== "held";
    problems.push([
      known ? `The data may be ${duration(report.staleness_seconds)} behind the origin.` : "It is unknown how far the data is behind the origin.",
      closing ? ` That is past --max-stale ${duration(report.max_stale_seconds)}, so replicas that have caught up are kept out.` : ""]);
  }
  if (upstream.via) problems.push([`The stream comes from the peer ${visible(upstream.via)}.`, " psyncd goes back to the upstream when it can."]);
  for (const peer of report.peers ?? []) {
    if (!peer.up) problems.push([`The peer ${visible(peer.addr)} does not answer.`, ` ${visible(peer.last_error ?? "")}`]);
  }
  if (disk.failure) problems.push(["The disk is failing.", ` ${disk.failure}`]);
  if (disk.restore_window_cut) problems.push(["The disk budget keeps less than --restore-window restorable.", " Raise --max-disk, or shorten the window."]);
  if (counters.damaged_files) problems.push([`${plural(counters.damaged_files, "damaged file")} found since the start.`, " The log has the details."]);
  show("problems", ...problems.map(([what, why]) => el("p", { class: "notice" }, el("b", {}, what), why)));
}

/** @type {(report: Report, rows: Row[]) => void} */
export function showFlow(report, rows) {
  const { upstream, snapshot, disk, counters, backlog } = report;
  const latest = report.history.at(-1);
  /** @type {(kind: string) => string} */
  const served = (kind) => count((counters.downstream_syncs ?? []).reduce((n, c) => n + (c.kind === kind ? c.count : 0), 0));

  show("origin-title", upstream.tier > 1 ? "Upstream psyncd" : "Origin");
  show("origin", headline(visible(upstream.addr || upstream.configured)), facts(
    upstream.addr !== "" && upstream.addr !== upstream.configured &&
      [upstream.configured.includes("://") ? "Master of" : "Set by REPLICAOF in place of", upstream.configured],
    happened(upstream.since) && [upstream.state === "up" ? "Link up for" : "Not streaming for", duration(Math.floor(since(report, upstream.since)))],
    ["Last heard", happened(upstream.last_io) ? `${duration(since(report, upstream.last_io))} ago` : "never"],
    ["Path to the origin", upstream.origin_path || "down"],
    ["Forks caused", count(counters.origin_forks)],
    ["Replication id", backlog.id ? `${backlog.id.slice(0, 12)}…` : "none yet"]));

  const tone = upstream.state === "up" && upstream.origin_path !== "live" ? "warn" : linkTone(upstream.state);
  show("link-in", el("b", {}, rate(latest?.in_bytes_per_second ?? 0)), el("div", { class: `arrow ${tone}` }),
    el("span", { class: `badge ${tone}` }, upstream.state, upstream.compressed && " · zstd"));

  show("self", headline(report.listen), facts(
    ["Staleness", staleness(report.staleness_seconds)],
    ["Snapshot", snapshot ? `${bytes(snapshot.size_bytes)}, ${duration(Math.floor(since(report, snapshot.taken)))} old` : "none"],
    ["Disk", `${bytes(disk.used_bytes)} of ${bytes(disk.budget_bytes)}`],
    ["Syncs served", `${served("full")} full, ${served("partial")} partial`],
    happened(backlog.restore_from) && ["Can restore", `the last ${duration(Math.floor(since(report, backlog.restore_from)))}`],
    !!report.client_listen && ["Applications", `${count(report.tunnels)} on ${report.client_listen}`]));

  const online = rows.filter((r) => r.state === "online").length;
  show("link-out", el("b", {}, rate(latest?.out_bytes_per_second ?? 0)), el("div", { class: `arrow ${rows.length ? "good" : ""}` }),
    el("span", { class: `badge ${online ? "good" : ""}` }, `${count(online)} online`));

  const groups = [...new Set(rows.map((r) => r.label))].map((label) => rows.filter((r) => r.label === label));
  show("fleet", headline(rows.length ? `${count(rows.length)} connected` : "None connected"),
    el("div", { class: "badges" }, ...groups.map((g) =>
      el("span", { class: `badge ${g[0].tone}` }, `${count(g.length)} ${groupNames[g[0].label] ?? g[0].label}`))),
    el("div", { class: rows.length > 48 ? "dots many" : "dots" },
      ...rows.slice(0, MAX_DOTS).map((r) => el("i", { class: r.tone, title: `${r.name}: ${r.label}` }))));
}

/** @type {(report: Report, rows: Row[]) => void} */
export function showBacklog(report, rows) {
  const { backlog, snapshot } = report;
  const held = backlog.end_offset - backlog.start_offset;
  const age = happened(backlog.oldest) ? duration(Math.floor(since(report, backlog.oldest))) : "";
  show("backlog-summary", age ? `${bytes(held)}; a replica that left within the last ${age} resumes without a full sync` : "empty");

  // Replicas too close to tell apart share a pin, which takes the tone of the worst.
  const slots = Math.max(1, Math.floor(byId("backlog").clientWidth / PIN_PIXELS));
  /** @type {Map<number, Row[]>} */
  const pins = new Map();
  for (const row of rows) {
    if (row.place === null) continue;
    const slot = Math.round(row.place * slots);
    if (!pins.get(slot)?.push(row)) pins.set(slot, [row]);
  }
  show("backlog",
    el("div", { class: "pins" }, ...[...pins].map(([slot, group]) => {
      const names = group.slice(0, 10).map((r) => `${r.name}: ${bytes(r.lag_bytes)} behind`);
      if (group.length > names.length) names.push(`and ${group.length - names.length} more`);
      return placed(el("div", { class: `pin ${group[0].tone}`, title: names.join("\n") }, el("b", {}, String(group.length))), "left", slot / slots);
    })),
    el("div", { class: "track" }, snapshot && held > 0 && placed(el("div", { class: "replay" }), "left", (snapshot.offset - backlog.start_offset) / held)),
    el("div", { class: "ends" },
      el("span", {}, `offset ${count(backlog.start_offset)}`, age && ` · ${age} ago`),
      snapshot && el("span", { class: "minor" }, el("i", { class: "key" }),
        `a new replica loads the snapshot and replays ${bytes(Math.max(0, backlog.end_offset - snapshot.offset))}`),
      el("span", {}, `offset ${count(backlog.end_offset)} · newest`)));
}

/** @type {(report: Report) => void} */
export function showCharts(report) {
  const now = Date.parse(report.now);
  /** @type {(value: (s: import("./report.js").Sample) => number) => import("./chart.js").Chart} */
  const throughput = (value) => ({
    value,
    format: rate,
    top: (peak) => 2 ** Math.ceil(Math.log2(Math.max(peak, 1024))),
    describe: (s) => rate(value(s)),
  });
  drawChart("received", report.history, now, throughput((s) => s.in_bytes_per_second));
  drawChart("sent", report.history, now, throughput((s) => s.out_bytes_per_second));
  /** @type {(peak: number) => number} */
  const roundTime = (peak) => [2, 4, 10, 20, 40, 60, 120, 240, 600, 1200, 3600].find((top) => top >= peak) ?? 7200 * Math.ceil(peak / 7200);
  drawChart("staleness", report.history.filter((s) => s.staleness_seconds < UNKNOWN_SECONDS), now, {
    value: (s) => s.staleness_seconds,
    format: duration,
    top: roundTime,
    describe: (s) => duration(s.staleness_seconds),
  });
  drawChart("lag", report.history, now, {
    value: (s) => s.lag_seconds,
    format: duration,
    top: roundTime,
    describe: (s) => `${duration(s.lag_seconds)}, ${bytes(s.lag_bytes)}`,
  });
}
