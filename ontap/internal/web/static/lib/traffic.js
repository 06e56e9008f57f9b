// The streams of `top`. As with polls, one runs only while the last drawing has asked for it.

import {redraw} from './redraw.js';
import {follow} from './session.js';

export const historySeconds = 300;
const rows = 15;
const silence = 10_000; // ms without a frame, after which a stream is opened anew

let streams = new Map();
let asked = new Map();

// traffic returns {frame, history, error} for the cluster, or for a {volume} or {client}.
// The history has the frames' totals, each with its time in seconds as `at`.
export function traffic(filter = {}) {
  const key = JSON.stringify(filter);
  const entry = asked.get(key) ?? streams.get(key) ?? {filter, history: [], fresh: true};
  asked.set(key, entry);
  return entry;
}

// settleTraffic ends a drawing, and reports whether a stream should be opened at once.
export function settleTraffic() {
  for (const [key, entry] of streams) if (!asked.has(key)) entry.stop?.abort();
  [streams, asked] = [asked, new Map()];
  return [...streams.values()].some(entry => entry.fresh);
}

export function openStreams() {
  for (const entry of streams.values()) {
    if (!entry.stop) open(entry);
    else if (performance.now() - entry.heard > silence) entry.stop.abort();
  }
}

export function closeStreams() {
  for (const entry of streams.values()) entry.stop?.abort();
}

async function open(entry) {
  Object.assign(entry, {stop: new AbortController(), heard: performance.now(), fresh: false});
  try {
    await follow('top', {...entry.filter, interval: '1s', limit: rows}, entry.stop.signal, frame => record(entry, frame));
  } catch (error) {
    if (!entry.stop.signal.aborted) Object.assign(entry, {error, frame: undefined});
  }
  entry.stop = null;
  redraw();
}

function record(entry, frame) {
  const at = Date.parse(frame.time) / 1000;
  const history = entry.history.filter(point => point.at < at && point.at >= at - historySeconds);
  Object.assign(entry, {frame, error: undefined, heard: performance.now(), history: [...history, {...frame.total, at}]});
  redraw();
}

addEventListener('signout', () => streams.clear());
