// Who is signed in. The token lives as long as the tab, and is dropped at its first refusal:
// a node counts refusals, and would soon lock this address out.

import * as api from './api.js';
import {redraw} from './redraw.js';

const stored = 'sheaf.token';
const answerTime = 5000; // ms, for `token whoami`, which asks no other node

export const session = {
  token: sessionStorage.getItem(stored),
  caller: null, // once the node has accepted the token
  unreachable: false,
  refusal: '', // why it is, if the node has said so
  complaint: '', // why the user is not signed in
};

let lifetime = new AbortController();

export const isAdmin = () => session.caller?.role === 'admin';

// signIn starts a session. The next greeting tells whether the token is good.
export function signIn(token) {
  if (!/^[!-~]{1,512}$/.test(token)) return signOut('That is not a token. Paste the one that `sheaf token create` printed.');
  signOut();
  session.token = token;
  sessionStorage.setItem(stored, token);
}

export function signOut(complaint = '') {
  lifetime.abort();
  lifetime = new AbortController();
  sessionStorage.removeItem(stored);
  Object.assign(session, {token: null, caller: null, unreachable: false, complaint});
  dispatchEvent(new Event('signout'));
  redraw();
}

async function withToken(signal, send) {
  const own = lifetime.signal;
  try {
    return await send(session.token, AbortSignal.any([own, signal]));
  } catch (error) {
    if (error.status === 401 && !own.aborted) signOut(error.message);
    throw error;
  }
}

export function run(command, request = {}, milliseconds = 300_000) {
  return withToken(AbortSignal.timeout(milliseconds), (token, signal) => api.call(token, command, request, signal));
}

export function follow(command, request, stop, each) {
  return withToken(stop, (token, signal) => api.stream(token, command, request, signal, each));
}

// greet reports whether the node answers and accepts the token.
export async function greet() {
  const own = lifetime.signal;
  try {
    session.caller = await run('token whoami', {}, answerTime);
    session.unreachable = false;
  } catch (error) {
    if (own.aborted) return false;
    if (!session.caller && error.code !== 'unreachable') signOut(error.message);
    else Object.assign(session, {unreachable: true, refusal: error.code === 'unreachable' ? '' : error.message});
  }
  redraw();
  return session.caller !== null && !session.unreachable;
}
