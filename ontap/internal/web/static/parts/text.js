// The small things in a line of text.

import {h} from '../lib/dom.js';
import {moment, percent, relative} from '../lib/format.js';
import {volumeLink} from '../lib/route.js';
import {icon} from './icon.js';

// name shows what a user has named. It cannot reorder its neighbours, and is cut where it does not fit.
export const name = text => h('bdi.name', {title: text}, text);

export const volumeName = volume => h('a.strong', {href: volumeLink(volume)}, name(volume));

// prose shows a message of the server, in which commands stand between backticks.
export function prose(text) {
  return text.split('\n').map(line => h('span.line', line.split(/`([^`]+)`/).map((part, i) => i % 2 ? h('code', part) : part)));
}

// A tone is good, warning, critical, info, busy or idle. Each has a shape as well as a colour.
export const badge = (tone, label) => h('span.badge', {class: tone}, icon(tone), label);

export const when = time => h('time', {datetime: time, title: moment(time)}, relative(time));

export const exactly = time => h('time', {datetime: time, title: relative(time)}, moment(time));

export function bar(share, label, {role = 'meter', tone} = {}) {
  const filled = Math.min(1, share || 0);
  return h('span.bar', {'class': tone, role, 'aria-label': label, 'aria-valuenow': Math.round(filled * 100), 'aria-valuetext': percent(filled)},
    filled > 0 && h('span', {style: {width: filled * 100 + '%'}}));
}

export const facts = pairs => h('dl.facts', pairs.filter(Boolean).map(([term, value]) => h('div', {key: term}, h('dt', term), h('dd', value))));

export function fullness(used, size, label) {
  const share = used / size;
  return bar(share, label, {tone: share >= 0.98 ? 'critical' : share >= 0.9 && 'warning'});
}
