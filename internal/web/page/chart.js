import { byId, show, svg } from "./dom.js";

/** @typedef {import("./report.js").Sample} Sample */

/**
 * @typedef {object} Chart
 * @property {(s: Sample) => number} value
 * @property {(value: number) => string} format
 * @property {(peak: number) => number} top The end of the axis, a round number.
 * @property {(s: Sample) => string} describe
 */

const MINUTES = 5;
const margin = { left: 72, right: 4, top: 8, bottom: 20 };

/** @type {(id: string, samples: Sample[], nowMs: number, chart: Chart) => void} */
export function drawChart(id, samples, nowMs, chart) {
  const { clientWidth: width, clientHeight: height } = byId(id);
  const span = MINUTES * 60_000;
  const points = samples.filter((s) => s.unix_ms >= nowMs - span);
  const top = chart.top(Math.max(0, ...points.map(chart.value)));
  const plot = Math.max(0, width - margin.left - margin.right);
  /** @type {(ms: number) => number} */
  const x = (ms) => Math.round(10 * (margin.left + plot * (1 - (nowMs - ms) / span))) / 10;
  /** @type {(value: number) => number} */
  const y = (value) => Math.round(10 * (margin.top + (height - margin.top - margin.bottom) * (1 - value / top))) / 10;

  const levels = [0, top / 2, top].flatMap((value) => [
    svg("line", { x1: margin.left, x2: width - margin.right, y1: y(value), y2: y(value) }),
    svg("text", { x: margin.left - 8, y: y(value) + 4, "text-anchor": "end" }, chart.format(value)),
  ]);
  // A narrow chart has no room to name every minute.
  const minutes = plot < 260 ? [0, 2, 4] : Array.from({ length: MINUTES + 1 }, (_, m) => m);
  const times = minutes.map((m) =>
    svg("text", { x: x(nowMs - m * 60_000), y: height - 3, "text-anchor": m ? "middle" : "end" }, m ? `−${m} min` : "now"));
  const line = `M${points.map((s) => `${x(s.unix_ms)},${y(chart.value(s))}`).join("L")}`;
  const curves = points.length === 0 ? [] : [
    svg("path", { class: "area", d: `${line}V${y(0)}H${x(points[0].unix_ms)}Z` }),
    svg("path", { class: "curve", d: line }),
  ];
  const step = (plot * 2000) / span;
  const tips = points.map((s) =>
    svg("rect", { x: x(s.unix_ms) - step / 2, y: margin.top, width: step, height: y(0) - margin.top },
      svg("title", {}, `${new Date(s.unix_ms).toLocaleTimeString()}: ${chart.describe(s)}`)));
  const label = points.length ? `Now: ${chart.describe(points[points.length - 1])}` : "No samples yet";
  show(id, svg("svg", { role: "img", "aria-label": label }, ...levels, ...times, ...curves, ...tips));
}
