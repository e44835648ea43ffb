// Times and durations, all in milliseconds.

let skew = 0;

// The page measures ages by the node's clock, since the browser's may be off.
export const setClock = (nodeTime) => { skew = parseTime(nodeTime) - Date.now(); };
export const now = () => Date.now() + skew;

// parseTime keeps the fraction of a millisecond, which Date drops.
export function parseTime(text) {
  const fraction = /\.\d+/.exec(text)?.[0] ?? "";
  return Date.parse(text.replace(fraction, "")) + 1000 * Number(fraction);
}

const units = { h: 3600e3, m: 60e3, s: 1e3, ms: 1 };

// parseAge reads a duration as Go writes it, such as "1m2.5s".
export const parseAge = (text) =>
  [...text.matchAll(/([\d.]+)(ms|h|m|s)/g)].reduce((sum, [, count, unit]) => sum + count * units[unit], 0);

export const round = (n) => String(n >= 100 ? Math.round(n) : Number(n.toPrecision(n >= 10 ? 3 : 2)));

export function duration(ms) {
  if (ms <= 0) return "0 ms";
  if (ms < 1000) return `${round(ms)} ms`;
  if (ms < 10e3) return `${round(ms / 1000)} s`;
  const s = Math.floor(ms / 1000), min = Math.floor(s / 60), h = Math.floor(min / 60);
  if (s < 60) return `${s} s`;
  if (min < 60) return `${min} min ${s % 60} s`;
  if (h < 24) return `${h} h ${min % 60} min`;
  return `${Math.floor(h / 24)} d ${h % 24} h`;
}

export const since = (time) => duration(now() - parseTime(time));
export const age = (status) => status.age && duration(parseAge(status.age));
export const clock = (ms) => new Date(ms).toLocaleTimeString([], { hourCycle: "h23" });
