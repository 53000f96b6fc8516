// The parts of /api/status that the page reads, and what it concludes from them.
import { since, visible } from "./format.js";

/**
 * @typedef {{peer: string, started: string, done_bytes: number, total_bytes: number}} Transfer
 * @typedef {{id: number, ip: string, port: number, remote: string, state: string, since: string, psyncd: boolean,
 *   backup: boolean, tool: boolean, lag_bytes: number, lag_seconds: number, staleness_seconds: number,
 *   transfer?: Transfer}} Replica
 * @typedef {{time: string, side: string, peer: string, kind: string, reason: string, detail: string}} Decision
 * @typedef {{unix_ms: number, in_bytes_per_second: number, out_bytes_per_second: number, lag_bytes: number,
 *   lag_seconds: number, staleness_seconds: number}} Sample
 * @typedef {{addr: string, via?: string, offered: boolean, reason?: string, since: string, behind_seconds: number,
 *   connections: number}} Offer
 * @typedef {{kind: string, count: number}} SyncCount
 * @typedef {"good" | "busy" | "warn" | "bad"} Tone
 *
 * @typedef {object} Report
 * @property {string} version
 * @property {string} started
 * @property {string} now
 * @property {string} listen
 * @property {string} [client_listen]
 * @property {boolean} ready
 * @property {number} staleness_seconds
 * @property {number} max_stale_seconds
 * @property {number} tunnels
 * @property {{configured: string, addr: string, state: string, since: string, last_io: string, last_error?: string,
 *   compressed: boolean, tier: number, origin_path: string, via?: string}} upstream
 * @property {{addr: string, up: boolean, last_error?: string}[] | null} peers
 * @property {{id: string, start_offset: number, end_offset: number, oldest: string, restore_from: string}} backlog
 * @property {{offset: number, size_bytes: number, taken: string, source: string} | null} snapshot
 * @property {{used_bytes: number, budget_bytes: number, failure?: string, restore_window_cut: boolean}} disk
 * @property {Replica[] | null} replicas
 * @property {{sentinel_listen?: string, read_listen?: string, sentinel_name?: string, offered: number, replicas: Offer[] | null,
 *   left: {time: string, addr: string, reason: string}[] | null, deserted_since?: string, fallback_connections: number}} reads
 * @property {Transfer[] | null} incoming
 * @property {Decision[] | null} decisions
 * @property {{origin_forks: number, damaged_files: number, downstream_syncs: SyncCount[] | null}} counters
 * @property {Sample[]} history
 *
 * @typedef {Replica & {name: string, label: string, tone: Tone, place: number | null}} Row
 */

// Replicas acknowledge once a second, so a little lag is the normal state.
const BEHIND_SECONDS = 5;
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** @type {(report: Report) => boolean} */
export const pastMaxStale = (report) => report.max_stale_seconds > 0 && report.staleness_seconds > report.max_stale_seconds;

/** @type {(report: Report) => boolean} */
export const isStale = (report) => report.staleness_seconds >= BEHIND_SECONDS || pastMaxStale(report);

/**
 * An online replica is behind if it lacks what psyncd has, and stale if it only lacks what the origin may have.
 * @type {(r: Replica) => string}
 */
function standing(r) {
  if (r.state !== "online") return r.state;
  if (r.lag_seconds >= BEHIND_SECONDS) return "behind";
  return r.staleness_seconds >= BEHIND_SECONDS ? "stale" : r.state;
}

/**
 * The replicas, worst first and otherwise by name, so that healthy rows keep still.
 * A row's place is its share of the way through the backlog.
 * @type {(report: Report) => Row[]}
 */
export function replicaRows(report) {
  const held = report.backlog.end_offset - report.backlog.start_offset;
  const rank = { bad: 0, warn: 1, busy: 2, good: 3 };
  /** @type {(r: Row) => number} */
  const overdue = (r) => (r.label === "behind" ? r.lag_bytes : 0);
  return (report.replicas ?? [])
    .map((r) => {
      const label = standing(r);
      const ip = visible(r.ip);
      return {
        ...r,
        name: r.port ? `${ip.includes(":") ? `[${ip}]` : ip}:${r.port}` : r.remote,
        label,
        tone: /** @type {Tone} */ (label !== r.state ? "warn" : label === "online" ? "good" : "busy"),
        place: r.state === "waiting" || r.backup ? null : held ? Math.max(0, 1 - r.lag_bytes / held) : 1,
      };
    })
    .sort((a, b) => rank[a.tone] - rank[b.tone] || overdue(b) - overdue(a) || byName(a.name, b.name) || a.id - b.id);
}

/** @type {(state: string) => Tone} */
export const linkTone = (state) => (state === "up" ? "good" : state === "syncing" ? "busy" : state === "paused" ? "warn" : "bad");

/** @type {(report: Report, rows: Row[]) => [string, Tone]} */
export function verdict(report, rows) {
  const { state, origin_path: path } = report.upstream;
  const behind = rows.filter((r) => r.tone === "warn").length;
  if (report.disk.failure) return ["disk failing", "bad"];
  if (state === "held") return ["origin held", "bad"];
  if (state === "paused") return ["paused", "warn"];
  if (state === "syncing") return ["syncing", "busy"];
  if (state !== "up") return ["upstream down", "bad"];
  if (path === "held") return ["held upstream", "warn"];
  if (path !== "live") return ["origin out of reach", "bad"];
  if (isStale(report)) return ["stale", "bad"];
  const { reads } = report;
  if ((reads.sentinel_listen || reads.read_listen) && !reads.offered) return ["no replica offered", "bad"];
  if (reads.deserted_since) return ["all replicas gone", "warn"];
  if (behind) return [`${behind} behind`, "warn"];
  // One that is kept waiting, as before a deleted slot, goes on serving its old data.
  const kept = rows.filter((r) => r.state === "waiting" && !r.backup && !r.tool && since(report, r.since) >= BEHIND_SECONDS).length;
  if (kept) return [`${kept} waiting`, "warn"];
  return report.disk.restore_window_cut ? ["restore window cut", "warn"] : ["healthy", "good"];
}
