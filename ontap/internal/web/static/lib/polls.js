// A view asks for data with poll while it is drawn. What the last drawing did not ask for is no longer fetched.

import {redraw} from './redraw.js';
import {run} from './session.js';

const answerTime = 30_000; // ms

let polls = new Map();
let asked = new Map();

// poll returns {data, error}, of which both are unset until the first answer. It is fetched
// again after so many seconds, or as soon as `version` changes.
export function poll(command, request = {}, {seconds = 4, version} = {}) {
  const key = JSON.stringify([command, request]);
  const entry = asked.get(key) ?? polls.get(key) ?? {command, request, seconds, version, due: 0};
  if (entry.version !== version) Object.assign(entry, {version, due: 0});
  asked.set(key, entry);
  return entry;
}

// settlePolls ends a drawing, and reports whether something should be fetched at once.
export function settlePolls() {
  [polls, asked] = [asked, new Map()];
  return [...polls.values()].some(entry => entry.due === 0 && !entry.busy);
}

export function fetchDue() {
  for (const entry of polls.values()) if (!entry.busy && entry.due <= performance.now()) refetch(entry);
}

async function refetch(entry) {
  entry.busy = true;
  entry.due = performance.now() + entry.seconds * 1000 - 500; // rounds are not punctual
  try {
    Object.assign(entry, {data: await run(entry.command, entry.request, answerTime), error: undefined});
  } catch (error) {
    entry.error = error;
    if (error.code === 'not_found') entry.data = undefined;
  }
  entry.busy = false;
  redraw();
}

// refresh fetches everything again, as after a change.
export function refresh() {
  for (const entry of polls.values()) entry.due = 0;
  redraw();
}

addEventListener('signout', () => polls.clear());
