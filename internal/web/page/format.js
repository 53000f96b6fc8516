/** @type {(n: number) => string} */
const short = (n) => String(Number(n.toFixed(n < 100 ? 1 : 0)));

/** @type {(n: number) => string} */
export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let i = 0;
  for (; n >= 1024 && i < units.length - 1; i++) n /= 1024;
  return `${i ? short(n) : Math.round(n)} ${units[i]}`;
}

/** @type {(bytesPerSecond: number) => string} */
export const rate = (bytesPerSecond) => `${bytes(bytesPerSecond)}/s`;

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds < 10) return `${short(Math.max(0, seconds))} s`;
  const s = Math.round(seconds);
  if (s < 60) return `${s} s`;
  /** @type {[number, string, number, string]} */
  const [size, unit, subSize, subUnit] = s < 3600 ? [60, "min", 1, "s"] : s < 86400 ? [3600, "h", 60, "min"] : [86400, "d", 3600, "h"];
  const rest = Math.floor((s % size) / subSize);
  return `${Math.floor(s / size)} ${unit}${rest ? ` ${rest} ${subUnit}` : ""}`;
}

/** The staleness of what psyncd cannot judge. */
export const UNKNOWN_SECONDS = 1e9;

/** @type {(seconds: number) => string} */
export const staleness = (seconds) => (seconds >= UNKNOWN_SECONDS ? "unknown" : duration(seconds));

/** @type {(n: number) => string} */
export const count = (n) => n.toLocaleString("en-US");

/** @type {(n: number, noun: string) => string} */
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/**
 * Go's zero time stands for "never".
 * @type {(time: string) => boolean}
 */
export const happened = (time) => !time.startsWith("0001-");

/**
 * Seconds from a time to the report, both by psyncd's clock: the browser's may differ.
 * @type {(report: {now: string}, time: string) => number}
 */
export const since = (report, time) => (Date.parse(report.now) - Date.parse(time)) / 1000;

/**
 * Makes control and direction characters in a peer's text visible.
 * @type {(text: string) => string}
 */
export const visible = (text) => text.replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);
