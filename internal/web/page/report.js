// The parts of /api/status that the page reads, and what it concludes from them.
import { visible } from "./format.js";

/**
 * @typedef {{peer: string, started: string, done_bytes: number, total_bytes: number}} Transfer
 * @typedef {{id: number, ip: string, port: number, remote: string, state: string, since: string, psyncd: boolean,
 *   backup: boolean, lag_bytes: number, lag_seconds: number, transfer?: Transfer}} Replica
 * @typedef {{time: string, side: string, peer: string, kind: string, reason: string, detail: string}} Decision
 * @typedef {{unix_ms: number, in_bytes_per_second: number, out_bytes_per_second: number, lag_bytes: number,
 *   lag_seconds: number}} Sample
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
 * @property {number} tunnels
 * @property {{configured: string, addr: string, state: string, since: string, last_io: string, last_error?: string,
 *   compressed: boolean, tier: number}} upstream
 * @property {{id: string, start_offset: number, end_offset: number, oldest: string, restore_from: string}} backlog
 * @property {{offset: number, size_bytes: number, taken: string, source: string} | null} snapshot
 * @property {{used_bytes: number, budget_bytes: number, failure?: string}} disk
 * @property {Replica[] | null} replicas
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

/**
 * The replicas, worst first and otherwise by name, so that healthy rows keep still.
 * A row's place is its share of the way through the backlog.
 * @type {(report: Report) => Row[]}
 */
export function replicaRows(report) {
  const held = report.backlog.end_offset - report.backlog.start_offset;
  const rank = { bad: 0, warn: 1, busy: 2, good: 3 };
  return (report.replicas ?? [])
    .map((r) => {
      const online = r.state === "online";
      const behind = online && r.lag_seconds >= BEHIND_SECONDS;
      const ip = visible(r.ip);
      return {
        ...r,
        name: r.port ? `${ip.includes(":") ? `[${ip}]` : ip}:${r.port}` : r.remote,
        label: behind ? "behind" : r.state,
        tone: /** @type {Tone} */ (behind ? "warn" : online ? "good" : "busy"),
        place: r.state === "waiting" || r.backup ? null : held ? Math.max(0, 1 - r.lag_bytes / held) : 1,
      };
    })
    .sort((a, b) => rank[a.tone] - rank[b.tone] || (a.tone === "warn" ? b.lag_bytes - a.lag_bytes : 0) || byName(a.name, b.name) || a.id - b.id);
}

/** @type {(state: string) => Tone} */
export const linkTone = (state) => (state === "up" ? "good" : state === "syncing" ? "busy" : "bad");

/** @type {(report: Report, rows: Row[]) => [string, Tone]} */
export function verdict(report, rows) {
  const { state } = report.upstream;
  const behind = rows.filter((r) => r.tone === "warn").length;
  if (report.disk.failure) return ["store failing", "bad"];
  if (state === "held") return ["origin held", "bad"];
  if (state === "syncing") return ["syncing", "busy"];
  if (state !== "up") return ["upstream down", "bad"];
  return behind ? [`${behind} behind`, "warn"] : ["healthy", "good"];
}
