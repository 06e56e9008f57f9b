// The page's only timer. Each round begins with one cheap request, so that a revoked token is
// refused once and not once for each panel, and a node that is away is asked one thing at a time.

import {fetchDue, refresh, settlePolls} from './polls.js';
import {greet, session} from './session.js';
import {closeStreams, openStreams, settleTraffic} from './traffic.js';

const pause = 2000; // ms

let timer = null;
let running = false;

async function round() {
  clearTimeout(timer);
  timer = null;
  if (running || document.hidden || !session.token) return;
  running = true;
  const wasAway = session.unreachable;
  if (await greet() && !document.hidden) {
    if (wasAway) refresh();
    fetchDue();
    openStreams();
  }
  running = false;
  timer = setTimeout(round, pause);
}

// settle follows each drawing, and fetches what that lacked.
export function settle() {
  const lacking = [settlePolls(), settleTraffic(), !session.caller].includes(true);
  if (lacking && !session.unreachable || timer === null) round();
}

document.addEventListener('visibilitychange', () => document.hidden ? closeStreams() : round());
